"""Choosing the index, or the indexes, for a query.

The choice is CouchDB's, except that `$in` and `$or` count too, and that a text index wins where a JSON index
cannot look into arrays. Partial indexes aside, which serve only
when named, it changes the cost and the order of the answer and never its documents.
"""

import zlib
from collections.abc import Iterable, Iterator
from itertools import islice

from msgspec import Struct

from couchring.errors import BadRequest
from couchring.mango.demands import Demands, demands_of
from couchring.mango.fields import ID, Path
from couchring.mango.index import ALL_DOCS, MangoIndex
from couchring.mango.options import design_id
from couchring.mango.ranges import WHOLE, Span, is_whole, key_ranges
from couchring.mango.request import Find
from couchring.mango.selector import And, Condition, Everything, Or, Selector, conditions, conjuncts, texts_in
from couchring.mango.text.candidates import ANYTHING, candidates
from couchring.mango.text.definition import TextDefinition
from couchring.mango.text.query import can_sort, search_for
from couchring.search.request import SearchQuery

_MOST_SCANS = 16
_MOST_SPLITS = 4
"""Indexes in one plan, and the `$or`s of one selector that are tried as a way to split it."""

_ON_ELEMENTS = ("$in", "$all", "$elemMatch", "$allMatch")
_NAME_ONE = "You must specify an index with the `use_index` parameter."


class Scan(Struct, frozen=True):
    index: MangoIndex
    ranges: list[Span]
    selector: Selector
    earlier: Selector | None = None
    """The documents that an earlier scan of the plan returns, and this one must not."""
    search: SearchQuery | None = None
    """For a text index, in place of the ranges."""


class Plan(Struct, frozen=True):
    scans: list[Scan]
    """One after the other. There are several for an `$or` over the fields of different indexes."""

    @property
    def order(self) -> int:
        """Plans with the same number put rows in the same order, so that bookmarks carry over."""
        return zlib.crc32(ascii([_order_of(scan) for scan in self.scans]).encode())

    @property
    def unindexed(self) -> bool:
        return all(scan.index is ALL_DOCS for scan in self.scans)


def _order_of(scan: Scan) -> object:
    if scan.search is not None:
        return "text", [(sort.field, sort.descending) for sort in scan.search.sorts], texts_in(scan.selector)
    return None if scan.index is ALL_DOCS else scan.index.columns


class Planner:
    def __init__(self, find: Find, indexes: Iterable[MangoIndex]) -> None:
        self.find = find
        selector = find.selector
        self.demands = demands_of(selector)
        # An empty list holds for every document as a part, but as the whole selector for none.
        self._vacant = isinstance(selector, And | Or) and not selector.parts
        self.demands.impossible |= self._vacant
        self._has_text = bool(texts_in(selector))
        self.objections = {index: self._objection(index) for index in (ALL_DOCS, *indexes)}
        self.usable = [index for index, objection in self.objections.items() if objection is None]
        self.named = [index for index in self.usable if is_named(find, index)]
        offered = [index for index in self.named or self.usable if index is not ALL_DOCS]
        keyed = [index for index in offered if index.text is None]
        if len(keyed) > 1:
            keyed.sort(key=self.demands.rank)
        texts = []
        if len(keyed) < len(offered):
            texts = self._best_texts([index for index in offered if index.text is not None])
        if texts and keyed and self._reads_all_arrays(keyed[0]):
            keyed = []
        self.ranked = keyed or texts or [index for index in self.usable if index is ALL_DOCS]
        """Best first, and of one type. ALL_DOCS is there only when nothing else is."""

    def _best_texts(self, offered: list[MangoIndex]) -> list[MangoIndex]:
        find = self.find
        if not (self.named or find.sort) and {each.path for each in conditions(find.selector)} == {ID}:
            return []  # The documents themselves are in that order.
        worded = [index for index in offered if index.text and index.text.has_words]
        offered = worded if self._has_text and worded else offered
        return [index for index in offered if index.kind == "text"] or offered

    def _asks_about_elements(self) -> set[Path]:
        tests = conditions(self.find.selector)
        return {each.path for each in tests if each.operator in _ON_ELEMENTS and not each.negated} - {ID}

    def _reads_all_arrays(self, index: MangoIndex) -> bool:
        """Whether the selector asks about elements, which the index cannot tell apart."""
        selector = self.find.selector
        asked = self._asks_about_elements()
        if not asked or self.find.sort or covers(index, self.find, selector):
            return False
        first = index.columns[0]
        return (first in asked and first not in self.demands.indexable) or is_whole(
            key_ranges(selector, index)
        )

    def _objection(self, index: MangoIndex) -> str | None:
        if index.partial and not is_named(self.find, index):
            return "is_partial"
        if index is not ALL_DOCS and index.partitioned != bool(self.find.partition):
            return "scope_mismatch"
        if index.text is not None:
            return self._text_objection(index, index.text)
        return "needs_text_search" if self._has_text else self.demands.objection(index, self.find.sort_paths)

    def _text_objection(self, index: MangoIndex, text: TextDefinition) -> str | None:
        find = self.find
        if isinstance(find.selector, Everything) and not find.sort:
            return "empty_selector"
        if not can_sort(find, text):
            return "sort_order_mismatch"
        serves = text.listed is None or find.sort or is_named(find, index)
        return None if serves or candidates(find.selector, text) != ANYTHING else "field_mismatch"

    def plan(self) -> Plan | None:
        """None if no index gives the order that the query asks for."""
        find, plans = self.find, self._plans()
        if self._has_text and len(self.ranked) > 1:
            # Each may have other fields and another analyzer, so the choice would decide the answer.
            raise BadRequest(_NAME_ONE, error="multiple_text_indexes")
        plan = next(plans, None)
        if plan is not None and find.bookmark is not None and plan.order != find.bookmark.order:
            # An index made since the first page must not take over: it would start somewhere else.
            plan = next((each for each in plans if each.order == find.bookmark.order), None)
            if plan is None:
                raise BadRequest(
                    "The bookmark is from an index that this query cannot use. Start again without it.",
                    error="invalid_bookmark",
                )
        if not find.allow_fallback and not self.named and (find.use_index or (plan and plan.unindexed)):
            raise _no_fallback(find)
        return plan

    def _plans(self) -> Iterator[Plan]:
        """Best first."""
        if not self.ranked:
            return
        best = self._single(self.ranked[0])
        wasteful = is_whole(best.scans[0].ranges)
        if wasteful and not (best.scans[0].search and self._asks_about_elements()):
            yield from self._unions()
        yield best
        yield from map(self._single, self.named or self.usable)
        yield from self._unions()

    def _single(self, index: MangoIndex) -> Plan:
        selector = self.find.selector
        if index.text is not None:
            search = search_for(self.find, index.text)
            return Plan([Scan(index, [] if self._vacant else [WHOLE], selector, search=search)])
        return Plan([Scan(index, [] if self._vacant else key_ranges(selector, index), selector)])

    def _unions(self) -> Iterator[Plan]:
        """Plans that give each branch of one `$or`, or one `$in`, an index that bounds it."""
        if self.find.sort or self.named or self._has_text:
            return
        parts = conjuncts(self.find.selector)
        for part in islice(filter(_has_branches, parts), _MOST_SPLITS):
            rest = [other for other in parts if other is not part]
            shares = self._share_out(_branches(part), demands_of(And(rest)))
            if not 0 < len(shares) <= _MOST_SCANS:
                continue
            scans: list[Scan] = []
            taken: list[Selector] = []
            for index, branches in shares.items():
                selector = And([*rest, Or(branches)])
                scans.append(Scan(index, key_ranges(selector, index), selector, Or(taken) if taken else None))
                taken = taken + branches
            if not any(is_whole(scan.ranges) for scan in scans):
                yield Plan(scans)

    def _share_out(self, branches: list[Selector], common: Demands) -> dict[MangoIndex, list[Selector]]:
        """Empty if some branch has no index."""
        excluded = ("is_partial", "scope_mismatch")
        offered = [index for index, why in self.objections.items() if why not in excluded and index.columns]
        columns = {path for index in offered for path in index.columns}
        common = Demands(
            common.present & columns, common.bounded & columns, common.indexable & columns, set()
        )
        shares: dict[MangoIndex, list[Selector]] = {}
        for branch in branches:
            demands = demands_of(branch)
            if demands.impossible:
                continue
            own = set(demands.bounded)
            demands.add(common)
            able = [
                index
                for index in offered
                if index.columns[0] in demands.bounded
                and not own.isdisjoint(index.columns)
                and demands.objection(index, ()) is None
                and not index.partial
            ]
            if not able:
                return {}
            shares.setdefault(min(able, key=demands.rank), []).append(branch)
        return shares


def _has_branches(part: Selector) -> bool:
    return (
        bool(part.parts) if isinstance(part, Or) else isinstance(part, Condition) and part.operator == "$in"
    )


def _branches(part: Selector) -> list[Selector]:
    if isinstance(part, Or) and part.parts:
        return [branch for each in part.parts for branch in _branches(each)]
    return [part]


def is_named(find: Find, index: MangoIndex) -> bool:
    names = find.use_index
    return bool(names) and design_id(names[0]) == index.design_id and names[1:] in ([], [index.name])


def covers(index: MangoIndex, find: Find, selector: Selector | None = None) -> bool:
    """Whether the index's keys hold all that the query returns, and all that the selector looks at."""
    if index is ALL_DOCS or index.text or not find.field_paths:
        return False
    needed = {*find.field_paths, *(each.path for each in conditions(selector or And([])))}
    # A map function is given these members, and a query is not.
    withheld = {"_deleted_conflicts", "_local_seq", *(() if find.conflicts else ("_conflicts",))}
    hidden = any(path[0] in withheld for path in needed if path)
    return not hidden and needed <= {ID, *index.columns}


def index_label(find: Find) -> str:
    return ", ".join([design_id(find.use_index[0]), *find.use_index[1:]])


def _no_fallback(find: Find) -> BadRequest:
    reason = _NAME_ONE
    if find.use_index:
        reason = f"{index_label(find)} specified by `use_index` could not be found or it is not suitable."
    return BadRequest(reason, error="invalid_index")


def no_sort_index(find: Find, partitioned_database: bool) -> BadRequest:
    kind = "partitioned " if find.partition else "global " if partitioned_database else ""
    if texts_in(find.selector):
        fields = " that has the sort fields" if find.sort else ""
        return BadRequest(f"$text needs a {kind}text index{fields}.", error="no_usable_index")
    return BadRequest(
        f"No {kind}index exists for this sort, try indexing by the sort fields.", error="no_usable_index"
    )
