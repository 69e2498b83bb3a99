"""The answer to `_explain`: the plan, and why each other index lost, in CouchDB's form."""

from collections.abc import Callable
from typing import Any

from couchring.indexing.collation import sort_key
from couchring.mango.bookmark import NO_BOOKMARK
from couchring.mango.demands import leading
from couchring.mango.fields import ID, Path
from couchring.mango.index import ALL_DOCS, MangoIndex
from couchring.mango.planner import Plan, Planner, Scan, covers
from couchring.mango.request import Find
from couchring.mango.selector import Condition, conditions, conjuncts, to_json
from couchring.mango.text.entries import is_indexed

_MAX = "<MAX>"

_SETBACKS = ("unfavored_type", "excluded_by_user", "mismatch", "scope_mismatch", "is_partial")
"""The ways to lose before the ranking, from the mildest on."""


def explain(planner: Planner, database: str, partitioned: bool) -> dict[str, Any]:
    find, plan = planner.find, planner.plan()
    answer = {
        "dbname": database,
        "index": plan.scans[0].index.to_json() if plan else None,
        "partitioned": partitioned,
        "selector": to_json(find.selector),
        "opts": _options(find),
        "limit": find.limit,
        "skip": find.skip,
        "fields": find.fields,
        "index_candidates": _candidates(planner, plan),
        "selector_hints": [
            _hints("json", find, lambda path: path in planner.demands.indexable),
            _hints("text", find, lambda path: path == ID or is_indexed(path)),
        ],
    }
    if plan is not None and plan.scans[0].search is not None:
        order = [("-" if find.descending else "") + name for name in find.sort]
        answer |= {"partition": find.partition or None, "sort": order or "relevance"}
    elif plan is not None:
        covering = all(covers(scan.index, find, find.selector) for scan in plan.scans)
        answer |= {"mrargs": _view_arguments(find, plan.scans[0], covering), "covering": covering}
        if sum(len(scan.ranges) for scan in plan.scans) > 1:
            answer["scans"] = [{"index": s.index.to_json(), "ranges": len(s.ranges)} for s in plan.scans]
    return answer


def _hints(kind: str, find: Find, is_indexable: Callable[[Path], bool]) -> dict[str, Any]:
    names = {each.field: is_indexable(each.path) for each in conditions(find.selector)}
    return {
        "type": kind,
        "indexable_fields": sorted(name for name in names if names[name]),
        "unindexable_fields": sorted(name for name in names if not names[name]),
    }


def _options(find: Find) -> dict[str, Any]:
    return {
        "use_index": find.use_index,
        "bookmark": str(find.bookmark or NO_BOOKMARK),
        "limit": find.limit,
        "skip": find.skip,
        "sort": find.sort,
        "fields": find.fields,
        "partition": find.partition,
        "r": find.r,
        "conflicts": find.conflicts,
        "stale": "ok" if find.stale else False,
        "update": find.update,
        "stable": find.stable,
        "execution_stats": find.execution_stats,
        "allow_fallback": find.allow_fallback,
    }


def _candidates(planner: Planner, plan: Plan | None) -> list[dict[str, Any]]:
    chosen = [scan.index for scan in plan.scans] if plan else []
    reasons = {index: _reason(planner, index) for index in planner.objections}
    setbacks = {index: why if why in _SETBACKS else "mismatch" for index, why in reasons.items()}
    in_play = [
        each for each in _SETBACKS if any(setbacks[i] == each for i in reasons if i not in planner.ranked)
    ]
    listed = []
    for index in sorted(reasons, key=lambda index: (index.design_id, index.name), reverse=True):
        if index in chosen:
            continue
        if index in planner.ranked:
            ranking = max(1, planner.ranked.index(index))
        else:
            ranking = max(1, len(planner.ranked)) + in_play.index(setbacks[index])
        analysis = {
            "usable": planner.objections[index] is None,
            "reasons": [{"name": reasons[index]}],
            "ranking": ranking,
            "covering": covers(index, planner.find) if index.kind == "json" else None,
        }
        listed.append({"index": index.to_json(), "analysis": analysis})
    return listed


def _reason(planner: Planner, index: MangoIndex) -> str:
    if objection := planner.objections[index]:
        return objection
    if planner.named and index not in planner.named:
        return "excluded_by_user"
    if index is ALL_DOCS or index not in planner.ranked:
        return "unfavored_type"
    if index.text is not None:
        return "alphabetically_comes_after"
    demands, best = planner.demands, planner.ranked[0]
    if (
        leading(index, demands.indexable) < len(demands.indexable)
        or demands.rank(index)[0] > demands.rank(best)[0]
    ):
        return "less_overlap"
    return "too_many_fields" if len(index.columns) > len(best.columns) else "alphabetically_comes_after"


def _view_arguments(find: Find, scan: Scan, covering: bool) -> dict[str, Any]:
    start, end = _outer_keys(find, scan)
    return {
        "include_docs": find.r == 1 and not covering,
        "view_type": "map",
        "reduce": False,
        "partition": find.partition or None,
        "start_key": end if find.descending else start,
        "end_key": start if find.descending else end,
        "direction": "rev" if find.descending else "fwd",
        "stable": find.stable or find.stale,
        "update": find.waits_for_index,
        "conflicts": find.conflicts or "undefined",
    }


def _outer_keys(find: Find, scan: Scan) -> tuple[Any, Any]:
    """The one range that CouchDB would scan. The scan's own ranges have no JSON form."""
    if not scan.ranges:
        return None, None
    tests = [part for part in conjuncts(find.selector) if isinstance(part, Condition) and not part.negated]
    if scan.index is ALL_DOCS:
        lows, highs = _bounds(tests, ID)
        unbounded = (
            "" if highs or any(test.path == ID and test.operator == "$exists" for test in tests) else None
        )
        return max(lows, key=sort_key, default=unbounded), min(highs, key=sort_key, default=_MAX)
    start: list[Any] = []
    end: list[Any] = []
    for position, path in enumerate(scan.index.columns):
        lows, highs = _bounds(tests, path)
        if lows and len(start) == position:
            start.append(max(lows, key=sort_key))
        if highs and len(end) == position:
            end.append(min(highs, key=sort_key))
    return start, [*end, _MAX]


def _bounds(tests: list[Condition], path: Path) -> tuple[list[Any], list[Any]]:
    own = [test for test in tests if test.path == path]
    lows = [test.argument for test in own if test.operator in ("$gt", "$gte", "$eq", "$beginsWith")]
    highs = [test.argument for test in own if test.operator in ("$lt", "$lte", "$eq")]
    return lows, highs + [test.argument + "\uffff" for test in own if test.operator == "$beginsWith"]
