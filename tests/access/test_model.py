"""Random edits, shares and changes of role, compared after every step with a plain model."""

import asyncio
from dataclasses import dataclass, field

import pytest

from tests.simulation.cluster import MAIN, Cluster
from tests.simulation.run import play
from tests.simulation.sharing import PRINCIPALS, ROLES, Member, enrol

IDS = ("a", "b", "c", "d")
STEPS = 120


@dataclass
class Leaf:
    history: list[str]
    audience: set[str]
    deleted: bool

    @property
    def rev(self) -> str:
        return self.history[0]


@dataclass
class Model:
    docs: dict[str, list[Leaf]] = field(default_factory=lambda: {doc_id: [] for doc_id in IDS})
    """The winner first."""

    def visible(self, doc_id: str, principals: set[str]) -> list[Leaf]:
        leaves = self.docs[doc_id]
        if not leaves or not leaves[0].audience & principals:
            return []
        return [leaf for leaf in leaves if leaf.audience & principals]

    def allows(self, doc_id: str, parent: Leaf | None, audience: set[str], principals: set[str]) -> bool:
        visible = self.visible(doc_id, principals)
        may_touch = (visible or not self.docs[doc_id]) and (parent is None or parent in visible)
        return bool(may_touch and audience & principals)

    def add(self, doc_id: str, parent: Leaf | None, leaf: Leaf) -> None:
        leaves = [each for each in self.docs[doc_id] if each is not parent] + [leaf]
        leaves.sort(key=lambda each: (not each.deleted, len(each.history), each.rev), reverse=True)
        self.docs[doc_id] = leaves


async def write(cluster: Cluster, model: Model, member: Member | None) -> None:
    """An edit of a live leaf, or a new branch. None is an admin."""
    random, doc_id = cluster.random, cluster.random.choice(IDS)
    live = [leaf for leaf in model.docs[doc_id] if not leaf.deleted]
    parent = random.choice(live) if live and random.random() < 0.85 else None
    stated = random.sample(PRINCIPALS, random.randint(0, 3))
    deleted = parent is not None and random.random() < 0.2
    audience, history = (parent.audience if deleted else set(stated)), (parent.history if parent else [])
    doc = {"_access": stated, "_deleted": deleted, "salt": random.random()}
    if replicated := parent is None or random.random() < 0.5:
        ids = [random.randbytes(16).hex(), *(rev.partition("-")[2] for rev in history)]
        doc["_revisions"] = {"start": len(ids), "ids": ids}
    else:
        doc["_rev"] = parent.rev
    path = f"{doc_id}?new_edits={str(not replicated).lower()}"
    answer = await (
        member.request("PUT", path, doc) if member else cluster.request("PUT", f"/{MAIN}/{path}", doc)
    )
    if member is None or model.allows(doc_id, parent, audience, member.principals):
        assert answer.status in (200, 201), answer
        model.add(doc_id, parent, Leaf([answer.json["rev"], *history], audience, deleted))
    else:
        assert answer.status in (403, 409), answer


async def compare(model: Model, member: Member, entitled: set[str], to_end: bool) -> None:
    visible = {doc_id: leaves for doc_id in IDS if (leaves := model.visible(doc_id, member.principals))}
    live = {doc_id: leaves[0].rev for doc_id, leaves in visible.items() if not leaves[0].deleted}
    listing = (await member.request("GET", "_all_docs")).json
    assert {row["id"]: row["value"]["rev"] for row in listing["rows"]} == live
    info = (await member.request("GET", "")).json
    assert (listing["total_rows"], info["doc_count"]) == (len(live), len(live))
    assert info["doc_del_count"] == len(visible) - len(live)
    conflicted = [
        doc_id for doc_id, leaves in visible.items() if sum(not each.deleted for each in leaves) > 1
    ]
    assert [row["id"] for row in (await member.request("GET", "_conflicts")).json["rows"]] == conflicted
    found = (await member.request("POST", "_bulk_get", {"docs": [{"id": each} for each in IDS]})).json
    for result in found["results"]:
        revs = [each["ok"]["_rev"] for each in result["docs"] if "ok" in each]
        assert revs == [leaf.rev for leaf in visible.get(result["id"], [])]
    while rows := await member.pull(member.cluster.random.choice([1, 2, None])):
        for row in rows:
            if row.get("removed"):
                assert row["id"] in entitled - set(visible)
            else:
                assert [each["rev"] for each in row["changes"]] == [leaf.rev for leaf in visible[row["id"]]]
        if not to_end:
            return
    assert set(member.device) == set(visible)
    assert all({leaf.rev for leaf in leaves} <= member.device[doc_id] for doc_id, leaves in visible.items())


@pytest.mark.parametrize("seed", range(4))
def test_members_see_and_write_what_the_model_says(seed):
    async def story(cluster: Cluster) -> None:
        await cluster.start(1)
        await cluster.settle()
        model, random, members = Model(), cluster.random, await enrol(cluster, q=2)
        # What each could see at some time, by the roles that they had then or at their next pull.
        entitled: dict[str, set[str]] = {member.name: set() for member in members}
        unpulled: dict[str, list[tuple[str, set[str]]]] = {member.name: [] for member in members}
        for _ in range(STEPS):
            await asyncio.sleep(0.002)
            if random.random() < 0.2:
                assert await random.choice(members).set_roles(
                    tuple(random.sample(ROLES, random.randint(0, 2)))
                )
            else:
                await write(cluster, model, random.choice([None, *members]))
            for states in unpulled.values():
                states += [(doc_id, leaves[0].audience) for doc_id, leaves in model.docs.items() if leaves]
            member, to_end = random.choice(members), random.random() < 0.6
            states = unpulled[member.name]
            entitled[member.name] |= {doc_id for doc_id, audience in states if audience & member.principals}
            await compare(model, member, entitled[member.name], to_end)
            if to_end:
                states.clear()

    verdict = play(seed, story, {})
    assert not verdict.findings, str(verdict)
