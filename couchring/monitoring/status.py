"""How the cluster is: who is up, who is behind, and what work is going on."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call, State
from couchring.cluster.peers import Peers
from couchring.cluster.problems import WHOLE_CLUSTER, Problem, Problems
from couchring.cluster.releases import Releases
from couchring.cluster.tables import Member
from couchring.handoff.sync import Sync
from couchring.partition.workers import node_of, nodes_of, number_of, workers_of

_FLUSH_SECONDS = 1.0
"""How long a copy gets to take what was written before the question, before it counts as behind."""
_LISTED_PROBLEMS = 100
"""Of each kind, from each node. The metric counts them all."""


class Report(Struct, array_like=True):
    behind: dict[str, int]
    """For each node, how many of the reporter's copies have something that it lacks."""
    hints: int
    busy: bool
    state: State
    up: list[str]
    problems: tuple[Problem, ...] = ()


class ReportStatus(Call[Report]):
    wire_name = "ReportStatus"


class ListTasks(Call[list[dict[str, Any]]]):
    wire_name = "ListTasks"


class Status:
    def __init__(
        self,
        peers: Peers,
        catalog: Catalog,
        problems: Problems,
        releases: Releases,
        sync: Sync,
        busy: Sequence[Callable[[], bool]],
        task_sources: Sequence[Callable[[], Iterable[dict[str, Any]]]],
    ) -> None:
        self._peers, self._catalog, self._problems = peers, catalog, problems
        self._releases, self._sync = releases, sync
        self._busy = busy
        """Each says whether work on the cluster's layout is under way or due. Every node is asked."""
        self._task_sources = task_sources
        """Each gives this node's rows of `_active_tasks`."""
        peers.serve(ReportStatus, lambda *_: self.report())
        peers.serve(ListTasks, lambda *_: self.tasks())

    async def cluster(self) -> dict[str, Any]:
        """Settled means that everything written before this call is on every copy."""
        reports = await self._peers.broadcast(ReportStatus())
        members = self._catalog.members()
        reports = {name: report for name, report in reports.items() if name in members}
        behind: Counter[str] = Counter()
        for report in reports.values():
            behind |= Counter(report.behind)
        nodes = [
            self._node([members[each] for each in workers_of(node, members)], reports, behind)
            for node in nodes_of(members)
        ]
        calm = all(
            report.state is State.SERVING and not report.busy and members.keys() <= {name, *report.up}
            for name, report in reports.items()
        )
        copies_behind = sum(behind[name] for name in members)
        problems = _problems(reports) + _dead_workers(members, reports)
        catalog = self._catalog.health()
        return {
            "id": self._catalog.identity.id,
            "node": self._peers.node,
            "nodes": nodes,
            "epoch": self._catalog.epoch,
            "catalog": catalog,
            "copies_behind": copies_behind,
            "hints": sum(report.hints for report in reports.values()),
            "settled": calm and len(reports) == len(members) and not copies_behind,
            "healthy": catalog["healthy"] and len(reports) == len(members) and not problems,
            "problems": problems,
        }

    def _node(
        self, workers: list[Member], reports: dict[str, Report], behind: Counter[str]
    ) -> dict[str, Any]:
        """A node is up while any of its workers is, and is in the worst state of those."""

        def standing(some: list[Member]) -> dict[str, Any]:
            heard = [reports[each.name] for each in some if each.name in reports]
            return {
                "up": bool(heard),
                "state": max((report.state for report in heard), default=State.DOWN).name.lower(),
                "membership": some[0].state,
                "copies_behind": sum(behind[each.name] for each in some),
                "hints": sum(report.hints for report in heard),
            }

        first = workers[0]
        release = self._releases.of(first.name)
        return {
            "name": node_of(first.name),
            "url": first.url,
            "zone": first.zone,
            **standing(workers),
            "release": release.version,
            "protocol": release.protocol,
            "workers": [{"number": number_of(each.name), **standing([each])} for each in workers],
        }

    async def is_settled(self) -> bool:
        return bool((await self.cluster())["settled"])

    async def active_tasks(self) -> list[dict[str, Any]]:
        return [task for tasks in (await self._peers.broadcast(ListTasks())).values() for task in tasks]

    async def report(self) -> Report:
        await self._catalog.catch_up()
        behind = await self._sync.flush(_FLUSH_SECONDS)
        peers = self._peers
        busy = any(is_busy() for is_busy in self._busy)
        problems = tuple(self._problems.first(_LISTED_PROBLEMS))
        return Report(behind, self._sync.hint_count(), busy, peers.state, peers.up(), problems)

    def tasks(self) -> list[dict[str, Any]]:
        return [{"node": self._peers.node, **task} for source in self._task_sources for task in source()]


def _problems(reports: dict[str, Report]) -> list[dict[str, Any]]:
    found: dict[tuple[str, str, str], dict[str, Any]] = {}
    for name, report in sorted(reports.items()):
        node = node_of(name)
        for problem in report.problems:
            finder = "" if problem.subject == WHOLE_CLUSTER else node
            found.setdefault((finder, problem.kind, problem.subject), {"node": node, **asdict(problem)})
    return list(found.values())


def _dead_workers(members: dict[str, Member], reports: dict[str, Report]) -> list[dict[str, Any]]:
    """Those of nodes that are up, which nothing else would show."""
    up = nodes_of(reports)
    return [
        {
            "node": node_of(name),
            "kind": "worker_down",
            "subject": name,
            "message": f"Worker {number_of(name)} is down. If it stays down, the node's log says why.",
        }
        for name in members
        if name not in reports and node_of(name) in up
    ]
