"""The first hits of several copies in any order, from any place in it.

tantivy can give the best scores, or the least values of one column, and no more. So each sort in turn narrows
the matches: those that are surely among the first are loaded and sorted here, and those that tie at the edge
are left to the next sort. What is loaded grows with the hits that are wanted, and not with the matches.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from tantivy import DocAddress, Query, Searcher

from couchring.search.engine import schema
from couchring.search.engine.compiler import POINTS, all_of, sorting_at
from couchring.search.engine.schema import StoredFields, between, column_of, least_part, prefix_of
from couchring.search.fields import ID, SearchField
from couchring.search.order import MISSING, SCORE, GeoOrigin, SortBy, key_piece, part_of, value_of

_SPARE = 16
"""Loading this many more matches than are wanted is cheaper than another search."""
_GROWTH = 4
_LOWEST, _HIGHEST = "a", "z"
"""Every part of a sort key lies between them."""

Scored = tuple[float, Searcher, DocAddress]
Sorts = Sequence[SortBy]
After = Sequence[str] | None
"""The parts of a sort key."""


class RankedMatch(NamedTuple):
    key: bytes
    id: str
    searcher: Searcher
    address: DocAddress


def load(searcher: Searcher, address: DocAddress) -> StoredFields:
    return schema.unpack_stored(searcher.doc(address)[schema.STORED][0])


class Matches:
    """The documents of some copies that match a query."""

    def __init__(self, queries: list[tuple[Searcher, Query]]) -> None:
        self.queries = queries
        self._count: int | None = None

    def within(self, condition: Query) -> "Matches":
        return Matches([(searcher, all_of(query, [condition])) for searcher, query in self.queries])

    def among(self, ids: list[str]) -> set[str]:
        """Those of the ids that match."""
        return {load(searcher, address).id for _, searcher, address in self._with_ids(ids)._best(len(ids))[0]}

    def _with_ids(self, ids: Iterable[str]) -> "Matches":
        terms = [prefix_of(ID) + part_of(each) for each in ids]
        return self.within(Query.term_set_query(schema.SCHEMA, schema.VALUES, terms))

    def count(self) -> int:
        if self._count is None:
            self._best(1)
        return self._count or 0

    def first(self, sorts: Sorts, after: After, wanted: int) -> list[RankedMatch]:
        """The sorts end with the id. Keys are made of just these sorts."""
        if wanted <= 0 or not sorts:
            return []
        few = 2 * wanted + _SPARE
        best, floor = self._best(few)
        if self.count() <= few:
            return _sorted(best, sorts, after, wanted)
        if sorts[0].field == SCORE and sorts[0].descending:
            return self._by_score(sorts, after, wanted, best, floor)
        if sorts[0].field == SCORE or sorts[0].origin:
            return _sorted(self._all(), sorts, after, wanted)
        return self._by_column(sorts, after, wanted)

    def _best(self, limit: int) -> tuple[list[Scored], float]:
        """So many from each copy, and a score above which none is missing."""
        best: list[Scored] = []
        floor, self._count = -math.inf, 0
        for searcher, query in self.queries:
            result = searcher.search(query, max(1, min(limit, searcher.num_docs)))
            hits, count = result.hits, result.count  # type: ignore[attr-defined]
            best += [(score, searcher, address) for score, address in hits]
            self._count += count
            if count > len(hits):
                floor = max(floor, hits[-1][0])
        return best, floor

    def _all(self) -> list[Scored]:
        return self._best(self.count())[0]

    def _by_score(
        self, sorts: Sorts, after: After, wanted: int, best: list[Scored], floor: float
    ) -> list[RankedMatch]:
        found, ceiling, limit = [], math.inf, 2 * wanted + _SPARE
        if after:
            ceiling = float(value_of(after[0]) or 0) * POINTS
            found = self._scoring(ceiling, sorts, after, wanted, best, floor)
            if not (wanted := wanted - len(found)):
                return found
        while True:
            scores = heapq.nlargest(wanted, (each[0] for each in best if floor <= each[0] < ceiling))
            if len(scores) == wanted or floor == -math.inf:
                break
            best, floor = self._best(limit := limit * _GROWTH)
        if not scores:
            return found
        surely = _sorted([each for each in best if scores[-1] < each[0] < ceiling], sorts, None, wanted)
        return found + surely + self._scoring(scores[-1], sorts, None, wanted - len(surely), best, floor)

    def _scoring(
        self, score: float, sorts: Sorts, after: After, wanted: int, best: list[Scored], floor: float
    ) -> list[RankedMatch]:
        """The first of those with just this score, which no query can select.

        If they are few, the best scores include them all. If they are many, they come soon in the next order.
        """
        limit = 2 * wanted + _SPARE
        while floor >= score:
            candidates = self.first(sorts[1:], after and after[1:], limit)
            scored, _ = self._with_ids(each.id for each in candidates)._best(limit)
            tied = [each for each in scored if each[0] == score]
            if len(tied) >= wanted or len(candidates) < limit:
                return _sorted(tied, sorts, after, wanted)
            best, floor = self._best(limit := limit * _GROWTH)
        return _sorted([each for each in best if each[0] == score], sorts, after, wanted)

    def _by_column(self, sorts: Sorts, after: After, wanted: int) -> list[RankedMatch]:
        """A document with no value sorts as the least."""
        sort, column = sorts[0], column_of(sorts[0].field)
        found: list[RankedMatch] = []

        def add_tied(part: str, after: After = None) -> None:
            tied = self.within(sorting_at(sort.field, part))
            head = key_piece(part, sort)
            found.extend(
                each._replace(key=head + each.key)
                for each in tied.first(sorts[1:], after, wanted - len(found))
            )

        rest = self
        if after:
            add_tied(after[0], after[1:])
            if after[0] != MISSING:
                ends = (_LOWEST, after[0]) if sort.descending else (after[0], _HIGHEST)
                rest = self.within(between(column, *ends, include_low=False, include_high=False))
            elif sort.descending:
                return found
        elif not sort.descending and sort.field != ID:
            add_tied(MISSING)
        room = wanted - len(found)
        values = rest._first_values(column, sort.descending, room) if room else []
        edge = values.pop()[0] if values and values[-1][1] > room + _SPARE else None
        if values:
            ends = min(values)[0], max(values)[0]
            found += _sorted(self.within(between(column, *ends))._all(), sorts, None, room)
        if edge is not None:
            add_tied(edge)
        if sort.descending:
            add_tied(MISSING)
        return found

    def _first_values(self, column: str, descending: bool, wanted: int) -> list[tuple[str, int]]:
        """As many as it takes to have so many documents, with how many have each."""
        order = {"_key": "desc" if descending else "asc"}
        terms = {"terms": {"field": column, "size": wanted, "segment_size": wanted, "order": order}}
        counts: Counter[str] = Counter()
        for searcher, query in self.queries:
            for bucket in searcher.aggregate(query, {"first": terms})["first"]["buckets"]:
                counts[bucket["key"]] += bucket["doc_count"]
            counts = Counter(dict(sorted(counts.items(), reverse=descending)[:wanted]))
        values = []
        for value, count in counts.items():
            values.append((value, count))
            if (wanted := wanted - count) <= 0:
                break
        return values


def _sorted(matches: Iterable[Scored], sorts: Sorts, after: After, wanted: int) -> list[RankedMatch]:
    start = b"".join(map(key_piece, after, sorts)) if after else b""
    ranked = (_ranked(*each, sorts) for each in matches)
    return heapq.nsmallest(wanted, (each for each in ranked if each.key > start), key=attrgetter("key"))


def _ranked(score: float, searcher: Searcher, address: DocAddress, sorts: Sorts) -> RankedMatch:
    document, key = load(searcher, address), b""
    for sort in sorts:
        if sort.field == SCORE:
            part = part_of(score / POINTS)
        elif sort.field == ID:
            part = part_of(document.id)
        elif sort.origin:
            part = part_of(_distance(sort.origin, document.fields))
        else:
            part = least_part(document.fields, sort.field)
        key += key_piece(part, sort)
    return RankedMatch(key, document.id, searcher, address)


def _distance(origin: GeoOrigin, fields: list[SearchField]) -> float:
    """Along a great circle. A document with no place is as far away as can be."""
    numbers = {each.name: float(each.value) for each in fields if type(each.value) in (int, float)}
    if origin.longitude_field not in numbers or origin.latitude_field not in numbers:
        return math.pi * origin.earth_radius
    here, there = math.radians(origin.latitude), math.radians(numbers[origin.latitude_field])
    across = math.radians(numbers[origin.longitude_field] - origin.longitude)
    haversine = (
        math.sin((there - here) / 2) ** 2 + math.cos(here) * math.cos(there) * math.sin(across / 2) ** 2
    )
    # Rounded, so that the last digit of one machine's sine does not reorder hits between pages.
    return round(2 * origin.earth_radius * math.asin(math.sqrt(min(1, max(0, haversine)))), 6)
