"""Members of a database with access by document, their devices, and the checkers for leaks and gaps."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from tests.simulation.client import Exchange
from tests.simulation.cluster import MAIN, Cluster, Unsettled
from tests.simulation.echoes import drop_design_of_users
from tests.simulation.faults import Faults
from tests.simulation.run import STORM_SECONDS, Verdict, play, replay_options
from tests.simulation.topology import Operator

NAMES = ("ann", "bob", "cy")
ROLES = ("red", "blue")
PRINCIPALS = (*NAMES, *(f"role:{role}" for role in ROLES))
IDS = tuple(f"doc-{number}" for number in range(12))

_FAULTS = ("crash", "power_cut", "restart", "pause", "partition", "one_way_partition", "broken_links")
_CHANGES = ("reshard", "reshard", "reshard", "drain")


@dataclass
class Member:
    """A user, and a device that follows their feed as the documented recipe does."""

    cluster: Cluster
    name: str
    roles: tuple[str, ...] = ()
    since: str = "0"
    device: dict[str, set[str]] = field(default_factory=dict)
    """The leaves of each document, as the feed last listed them."""

    @property
    def principals(self) -> set[str]:
        return {self.name, *(f"role:{role}" for role in self.roles)}

    async def request(self, method: str, path: str, body: Any = None) -> Exchange:
        return await self.cluster.request(method, f"/{MAIN}/{path}", body, login=(self.name, "pear"))

    async def set_roles(self, roles: tuple[str, ...]) -> bool:
        path = f"/_users/org.couchdb.user:{self.name}"
        found = await self.cluster.request("GET", path)
        new = {"type": "user", "name": self.name, "password": "pear"}
        doc = found.json if found.status == 200 else new
        self.roles = roles
        return (await self.cluster.request("PUT", path, doc | {"roles": roles})).status == 201

    async def settle_account(self) -> None:
        """Roles that were changed on both sides of a cut leave a conflict, which bars the user."""
        path = f"/_users/org.couchdb.user:{self.name}"
        for rev in (await self.cluster.demand("GET", f"{path}?conflicts=true")).get("_conflicts", ()):
            await self.cluster.demand("DELETE", f"{path}?rev={rev}")
        assert await self.set_roles(self.roles)

    async def pull(self, limit: int | None = None) -> list[dict[str, Any]]:
        """One page."""
        query = f"since={self.since}&style=all_docs&revocations=true&include_docs=true"
        answer = await self.request("GET", f"_changes?{query}" + (f"&limit={limit}" if limit else ""))
        if answer.status != 200:
            return []
        rows = answer.json["results"]
        for row in rows:
            if row.get("removed"):
                self.device.pop(row["id"], None)
            else:
                self.device[row["id"]] = {change["rev"] for change in row["changes"]}
        # A replicator goes on from its last row.
        by_row = rows and self.cluster.random.random() < 0.5
        self.since = rows[-1]["seq"] if by_row else answer.json["last_seq"]
        return rows


async def enrol(cluster: Cluster, q: int) -> list[Member]:
    await drop_design_of_users(cluster)
    await cluster.demand("PUT", f"/{MAIN}?access=true&q={q}")
    await cluster.demand("PUT", f"/{MAIN}/_security", {"members": {"names": NAMES}})
    members = [Member(cluster, name) for name in NAMES]
    for member in members:
        assert await member.set_roles(())
    return members


class Sharing:
    """Under faults a change of roles or of `_access` may take a while to hold everywhere.

    So a leak here is to be shown what was never one's own. tests/access/test_model.py is exact.
    """

    def __init__(self, cluster: Cluster, members: list[Member]) -> None:
        self._cluster, self._random, self._members = cluster, cluster.random, members
        self._ever_held = {member.name: member.principals for member in members}
        self._ever_named: dict[str, set[str]] = {doc_id: set() for doc_id in IDS}
        self._leaks: list[str] = []
        self._expected: dict[str, dict[str, set[str]]] = {}

    async def write(self) -> None:
        cluster, random = self._cluster, self._random
        doc_id, audience = random.choice(IDS), random.sample(PRINCIPALS, random.randint(0, 2))
        found = await cluster.request("GET", f"/{MAIN}/{doc_id}")
        doc = {"_id": doc_id, "_access": audience, "salt": random.random()}
        self._ever_named[doc_id].update(audience)
        if found.status == 200:
            doc |= {"_rev": found.json["_rev"], "_deleted": random.random() < 0.1}
        if replicated := random.random() < 0.15:
            doc["_rev"] = f"{random.randint(1, 9)}-{random.randbytes(16).hex()}"
        body, author = {"docs": [doc], "new_edits": not replicated}, random.choice(self._members)
        if replicated or author.principals.isdisjoint(audience):
            await cluster.request("POST", f"/{MAIN}/_bulk_docs", body)
        else:
            await author.request("POST", "_bulk_docs", body)

    async def change_roles(self) -> None:
        member = self._random.choice(self._members)
        roles = tuple(self._random.sample(ROLES, self._random.randint(0, 2)))
        self._ever_held[member.name].update(f"role:{role}" for role in roles)
        await member.set_roles(roles)

    async def pull(self, member: Member, limit: int | None) -> bool:
        rows = await member.pull(limit)
        held = self._ever_held[member.name]
        for row in rows:
            named = self._ever_named[row["id"]] if row.get("removed") else row["doc"].get("_access", ())
            if held.isdisjoint(named):
                self._leaks.append(f"{member.name} was sent {row}")
        return bool(rows)

    async def conclude(self) -> None:
        """In a settled cluster: pull to the end, and ask an admin what each device should have."""
        for member in self._members:
            await member.settle_account()
            while await self.pull(member, 3):
                pass
            if (last := self._cluster.history.exchanges[-1]).status != 200:
                raise Unsettled(f"a settled cluster fails a feed: {last}")
            self._expected[member.name] = {}
        for row in (await self._cluster.demand("GET", f"/{MAIN}/_changes?style=all_docs"))["results"]:
            revs = [change["rev"] for change in row["changes"]]
            leaves = [await self._cluster.demand("GET", f"/{MAIN}/{row['id']}?rev={rev}") for rev in revs]
            for member in self._members:
                seen = {leaf["_rev"] for leaf in leaves if member.principals & set(leaf.get("_access", ()))}
                if revs[0] in seen:
                    self._expected[member.name][row["id"]] = seen

    def no_leaks(self) -> Iterator[str]:
        yield from self._leaks

    def no_gaps(self) -> Iterator[str]:
        """A device has every revision that its user may see, and no document that they have lost."""
        for member in self._members:
            expected = self._expected[member.name]
            for doc_id in IDS:
                has, wants = member.device.get(doc_id, set()), expected.get(doc_id, set())
                if wants - has or (has and not wants):
                    yield f"the device of {member.name} has {sorted(has)} of {doc_id}, not {sorted(wants)}"


def simulate_sharing(
    seed: int, only_faults: Sequence[str] | None = None, only_changes: Sequence[str] | None = None
) -> Verdict:
    """Documents are shared and roles change while nodes fail and the database is split, merged and moved."""
    findings: dict[str, list[str]] = {}

    async def storm(cluster: Cluster) -> None:
        random, faults = cluster.random, Faults(cluster)
        kinds = random.sample(_FAULTS, 3) if only_faults is None else only_faults
        changes = _CHANGES if only_changes is None else only_changes
        await cluster.start(random.choice([3, 4]))
        await cluster.settle()
        members = await enrol(cluster, random.randint(1, 3))
        sharing, operator = Sharing(cluster, members), Operator(cluster, faults)
        await cluster.settle()
        end = cluster.loop.now + STORM_SECONDS

        async def repeat(act, pause: float) -> None:
            while cluster.loop.now < end:
                await asyncio.sleep(random.random() * pause)
                await act()

        async def any_of(actor: object, names: Sequence[str]) -> None:
            if names:
                await getattr(actor, random.choice(names))()

        async with asyncio.TaskGroup() as actors:
            for act, pause in (
                (sharing.write, 0.15),
                (sharing.write, 0.15),
                (sharing.change_roles, 1),
                (lambda: sharing.pull(random.choice(members), random.choice([1, 3, None])), 0.2),
                (lambda: any_of(faults, kinds), 1),
                (lambda: any_of(operator, changes), 3),
            ):
                actors.create_task(repeat(act, pause))
        await cluster.settle()
        await sharing.conclude()
        for checker in (sharing.no_leaks, sharing.no_gaps):
            if found := list(checker()):
                findings[checker.__name__] = found

    verdict = play(seed, storm, {})
    verdict.findings |= findings
    verdict.replay = f"--sharing {replay_options(seed, only_faults, only_changes)}"
    return verdict
