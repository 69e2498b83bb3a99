"""The queries that this node coordinates: listing them, stopping them, and logging the slow ones."""

import asyncio
import logging
from collections import deque
from dataclasses import dataclass
from itertools import count
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from couchring.cluster.messages import Call, R
from couchring.cluster.peers import Peers
from couchring.cluster.releases import Releases
from couchring.config.logs import SLOW_QUERY_MS
from couchring.config.values import Config
from couchring.errors import CouchError, NotFound
from couchring.partition.workers import nodes_of
from couchring.runtime.environment import Environment
from couchring.runtime.work import Work

_PROTOCOL = 2
MAX_LISTED = 1000
"""By each node."""
SLOW_KEPT = 100
"""By each node, in memory."""

_slow_log = logging.getLogger("couchring.slow")
_slow_log.setLevel(logging.INFO)


class QueryStopped(CouchError):
    status = 409
    error = "cancelled"


class ClientGone(CouchError):
    """Nobody reads this answer. Logs and metrics show its status, which is the one that nginx uses."""

    status = 499
    error = "client_gone"


class QueryReport(Struct):
    """It has no selector, key or id, since those are users' data."""

    id: str
    node: str
    request_id: str
    user: str | None
    db: str | None
    route: str
    index: str | None
    waiting_feed: bool
    ms: int
    rows_examined: int
    bytes_held: int


class SlowQuery(QueryReport):
    status: int
    ended: float
    """In Unix seconds."""


class ListSlowQueries(Call[list[SlowQuery]]):
    wire_name = "ListSlowQueries"


class ListQueries(Call[list[QueryReport]]):
    wire_name = "ListQueries"


class StopQuery(Call[bool]):
    wire_name = "StopQuery"
    id: str


@dataclass(slots=True)
class _Query:
    number: int
    route: str
    waiting_feed: bool
    began: float
    task: asyncio.Task[Any]
    stopped_by: CouchError | None = None


class RunningQueries:
    def __init__(self, config: Config, env: Environment, peers: Peers, releases: Releases) -> None:
        self._config, self._peers, self._releases = config, peers, releases
        self._now = asyncio.get_running_loop().time
        self._numbers = count(env.random.getrandbits(63))
        self._running: dict[Work, _Query] = {}
        self._slow: deque[SlowQuery] = deque(maxlen=SLOW_KEPT)
        self._wall_clock = env.now
        peers.serve(ListSlowQueries, lambda _call, _sender: list(self._slow))
        peers.serve(ListQueries, lambda _call, _sender: self._reports())
        peers.serve(StopQuery, self._on_stop)

    def begin(self, work: Work, route: str, waiting_feed: bool) -> None:
        """The current task is a query's from here on, and may be cancelled at any await."""
        task = asyncio.current_task()
        assert task is not None
        work.heavy = work.is_query = True
        self._running[work] = _Query(next(self._numbers), route, waiting_feed, self._now(), task)

    def abandon(self, work: Work) -> None:
        self._stop(work, ClientGone("The client closed the connection."))

    def take_stop(self, work: Work) -> CouchError | None:
        """After a CancelledError: why the query was stopped. None if it is the node that stops."""
        query = self._running.get(work)
        return query.stopped_by if query and query.stopped_by and not query.task.uncancel() else None

    def end(self, work: Work, status: int) -> None:
        query = self._running.pop(work, None)
        if query is None or query.waiting_feed:
            return
        if 0 < self._config[SLOW_QUERY_MS] <= (self._now() - query.began) * 1000:
            report = self._report(work, query)
            names = ("user", "db", "route", "index", "rows_examined", "ms")
            fields = {name: getattr(report, name) for name in names} | {"status": status}
            _slow_log.info("slow query", extra={"fields": fields})
            self._slow.append(SlowQuery(**asdict(report), status=status, ended=self._wall_clock()))

    async def everywhere(self) -> tuple[list[QueryReport], list[str]]:
        """The queries of the cluster, and the members that are down or too old to say."""
        answers = await self._ask_all(ListQueries())
        reports = sorted((each for answer in answers.values() for each in answer), key=_longest_first)
        return reports, nodes_of(sorted(self._peers.addresses.keys() - answers.keys()))

    async def slow_everywhere(self) -> tuple[list[SlowQuery], list[str]]:
        """The same for the slow queries that have ended, the latest first."""
        answers = await self._ask_all(ListSlowQueries())
        reports = sorted((each for answer in answers.values() for each in answer), key=lambda q: -q.ended)
        return reports, nodes_of(sorted(self._peers.addresses.keys() - answers.keys()))

    async def stop_anywhere(self, query_id: str) -> None:
        if not any((await self._ask_all(StopQuery(query_id))).values()):
            raise NotFound("No query with that id is running.")

    async def _ask_all(self, call: Call[R]) -> dict[str, R]:
        nodes = [self._peers.name, *self._peers.up()]
        return await self._peers.tell((n for n in nodes if self._releases.speaks(n, _PROTOCOL)), call)

    def _on_stop(self, call: StopQuery, _sender: str) -> bool:
        for work, query in self._running.items():
            if f"{query.number:016x}" == call.id:
                self._stop(work, QueryStopped("An administrator stopped the query."))
                return True
        return False

    def _stop(self, work: Work, cause: CouchError) -> None:
        query = self._running.get(work)
        if query is not None and query.stopped_by is None:
            query.stopped_by = cause
            query.task.cancel()

    def _reports(self) -> list[QueryReport]:
        running = sorted(self._running.items(), key=lambda pair: pair[1].waiting_feed)
        return [self._report(*pair) for pair in running[:MAX_LISTED]]

    def _report(self, work: Work, query: _Query) -> QueryReport:
        return QueryReport(
            id=f"{query.number:016x}",
            node=self._peers.node,
            request_id=work.request_id.decode(),
            user=work.user or None,
            db=work.db or None,
            route=query.route,
            index=work.index or None,
            waiting_feed=query.waiting_feed,
            ms=round((self._now() - query.began) * 1000),
            rows_examined=work.rows_examined,
            bytes_held=work.held,
        )


def _longest_first(report: QueryReport) -> tuple[bool, int]:
    return report.waiting_feed, -report.ms
