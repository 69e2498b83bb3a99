"""`_aggregate` at the coordinator: plan, have every lead make its groups, and add those up.

A lead answers once, for all its copies. If one fails, the answers are dropped and all are asked again, so
that no shard is counted twice or not at all.
"""

from typing import Any

from msgspec import Raw
from msgspec.structs import replace

from couchring.cluster.copies import LocalCopies
from couchring.cluster.releases import Releases
from couchring.config.mango import FEW_CONDITIONS
from couchring.mango.aggregates.groups import Groups
from couchring.mango.aggregates.lead import AggregateCopies, AggregateScan, PartialAggregate, aggregate_copies
from couchring.mango.aggregates.request import Aggregate
from couchring.mango.fields import ID
from couchring.mango.index import ALL_DOCS
from couchring.mango.pages import FindPages
from couchring.mango.planner import Plan, Planner, Scan, covers, no_sort_index
from couchring.mango.ranges import COMPARISONS, is_whole, ranges_suffice, stored_ranges
from couchring.mango.report import ExecutionStats, warnings
from couchring.mango.request import Find
from couchring.mango.selector import And, Condition, Selector, conjuncts
from couchring.partition.shardmap import Database
from couchring.query.find_indexes import Located, MangoIndexes
from couchring.query.find_scans import check_scope, for_viewer, selection_of, source_of
from couchring.query.find_text import TextScans
from couchring.quorum.leads import Leads
from couchring.runtime.environment import Environment
from couchring.runtime.slices import Slices, give_way
from couchring.runtime.work import current_work, hold

_PROTOCOL = 2


class Aggregator:
    def __init__(
        self,
        env: Environment,
        releases: Releases,
        copies: LocalCopies,
        leads: Leads,
        indexes: MangoIndexes,
        pages: FindPages,
        texts: TextScans,
    ) -> None:
        self._env, self._releases, self._copies, self._leads = env, releases, copies, leads
        self._indexes, self._pages, self._texts = indexes, pages, texts
        copies.serve(AggregateCopies, self._on_aggregate)

    async def aggregate(self, db: Database, request: Aggregate) -> dict[str, Any]:
        find, grouping, started = request.find, request.grouping, self._env.now()
        self._releases.require(_PROTOCOL, "`_aggregate`")
        check_scope(db, find)
        located = for_viewer(find, await self._indexes.located(db))
        plan = _plan(db, find, located)
        scans = [await self._for_leads(db, request, scan, located) for scan in plan.scans if scan.ranges]
        parts = await self._leads.ask(
            db,
            lambda db, ids, force: AggregateCopies(
                db.name, db.map_id, ids, force, scans, grouping, find.viewer
            ),
            db.hash_of(find.partition + ":") if find.partition else None,
        )
        rows = await _add_up(request, parts)
        keys, documents = sum(part.keys for part in parts), sum(part.documents for part in parts)
        if work := current_work.get():
            work.rows_examined += keys
        answer: dict[str, Any] = {"rows": rows}
        if find.execution_stats:
            spent = max(0.0, self._env.now() - started) * 1000
            answer["execution_stats"] = ExecutionStats(keys, documents, 0, len(rows), spent)
        if find.viewer is None and (found := warnings(find, plan, False)):
            answer["warning"] = "\n".join(found)
        return answer

    async def _for_leads(
        self, db: Database, request: Aggregate, scan: Scan, located: Located
    ) -> AggregateScan:
        find, spec = request.find, selection_of(scan, request.find)
        if scan.search is not None:
            unranked = replace(scan, search=replace(scan.search, sorts=()))
            return AggregateScan(None, [], spec, False, await self._texts.source(db, find, unranked, located))
        ranges = stored_ranges(scan.ranges, scan.index, find.partition)
        countable = request.grouping.only_counts and _is_exact(scan)
        return AggregateScan(source_of(scan, find, located), ranges, spec, countable)

    async def _on_aggregate(self, db: Database, call: AggregateCopies, _sender: str) -> PartialAggregate:
        await give_way()
        copies = await self._leads.claim(db, call.copies, call.force_lead)
        answer = await aggregate_copies(self._pages, self._texts.lead, db, copies, call)
        # A copy that was dropped meanwhile may have been read half erased.
        self._copies.check(db)
        return answer


def _plan(db: Database, find: Find, located: Located) -> Plan:
    """That of `_find`, unless an index that narrows the scan as much also spares reading the documents."""
    planner = Planner(find, located)
    plan = planner.plan()
    if plan is None:
        raise no_sort_index(find, db.partitioned)
    [first, *others], rank = plan.scans, planner.demands.rank
    for index in () if others or first.search else planner.ranked:
        as_narrow = is_whole(first.ranges) or rank(index)[0] <= rank(first.index)[0]
        if as_narrow and covers(index, find, find.selector):
            named = replace(find, use_index=[index.design_id, index.name])
            return Planner(named, [index]).plan() or plan
    return plan


def _is_exact(scan: Scan) -> bool:
    """Whether all that lies in the scan's ranges matches."""

    def goes_without_saying(part: Selector) -> bool:
        return (
            isinstance(part, Condition)
            and (part.operator, part.argument) == ("$exists", True)
            and part.path in scan.index.columns
            and part.path[0][:1] != "_"
        )

    rest = [part for part in conjuncts(scan.selector) if not goes_without_saying(part)]
    if scan.earlier is not None:
        return False
    if scan.index is ALL_DOCS:
        return len(rest) <= FEW_CONDITIONS and all(map(_bounds_id, rest))
    return ranges_suffice(And(rest), scan.index)


def _bounds_id(part: Selector) -> bool:
    return isinstance(part, Condition) and part.path == ID and part.operator in COMPARISONS


async def _add_up(request: Aggregate, parts: list[PartialAggregate]) -> list[Raw]:
    groups, slices, rows = Groups(request.grouping), Slices(), []
    for part in parts:
        while part.groups:
            groups.add_group(part.groups.pop())
            if slices.due():
                await slices.rest()
    hold(groups.size)
    for row in groups.rows(request):
        rows.append(Raw(row))
        if slices.due():
            await slices.rest()
    return rows
