"""Hits in groups by the value of a field, made of ordinary searches."""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from couchring.query.search import SearchCoordinator, SearchResults, SearchScope
from couchring.search.order import SortBy, value_of
from couchring.search.request import SearchQuery
from couchring.search.tree import AllQuery, BooleanQuery, SortValueQuery

_SAMPLE = 4
"""Hits that are looked at for each group that is still to be found."""


class GroupedSearch:
    def __init__(self, search: SearchCoordinator, scope: SearchScope, query: SearchQuery, field: str) -> None:
        self._search, self._scope, self._query, self._field = search, scope, query, field
        self._parts: dict[str, None] = {}
        self.total = 0

    async def find(self, sorts: tuple[SortBy, ...], limit: int) -> None:
        """A group ranks as its first hit does in this order."""
        query = SearchQuery(self._query.tree, self._query.filters, (*sorts, SortBy(self._field)), shown=())
        place = await self._search.start(self._scope, query)
        while len(self._parts) < limit:
            known = tuple(SortValueQuery(self._field, part) for part in self._parts)
            others = replace(query, filters=(*query.filters, BooleanQuery((AllQuery(),), (), known)))
            results = await self._search.search(self._scope, others, _SAMPLE * limit, place)
            if not known:
                self.total = results.total
            async for hits in results.hits():
                self._parts.update((each.parts[-1], None) for each in hits)
            if results.total <= _SAMPLE * limit:
                break
        self._parts = dict.fromkeys(list(self._parts)[:limit])

    async def groups(self, limit: int, docs: bool) -> AsyncIterator[tuple[str | float | None, SearchResults]]:
        """Each group's value, and its first hits in the query's own order."""
        place = await self._search.start(self._scope, self._query)
        for part in self._parts:
            query = replace(self._query, filters=(*self._query.filters, SortValueQuery(self._field, part)))
            yield value_of(part), await self._search.search(self._scope, query, limit, place, docs)
