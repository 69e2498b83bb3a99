"""What the Nouveau and Clouseau routes share: reading parameters, finding the index, and streaming hits."""

import math
import re
from collections.abc import AsyncIterator, Callable
from typing import Any

from couchring.api.documents.reading import BARE, DocumentReads
from couchring.api.request import Request
from couchring.auth.access import viewer_of
from couchring.config.search import MAX_FACETS, MAX_SORTS
from couchring.documents import json
from couchring.documents.model import DESIGN
from couchring.errors import BadRequest, NotFound, QueryParseError
from couchring.http.request import truth, whole_number
from couchring.query.search import RankedHit, SearchCoordinator, SearchResults, SearchScope
from couchring.quorum.reader import Want
from couchring.search.fields import ID
from couchring.search.order import DISTANCE, RELEVANCE, SCORE, GeoOrigin, SortBy

_SORT = re.compile(r"([-+]?)(.+?)(?:<(?:string|number|double)>)?", re.DOTALL)
_DISTANCE = re.compile(r"<distance,([^,]+),([^,]+),([^,]+),([^,]+),(km|mi)>")
_EARTH_RADIUS = {"km": 6371.0087714, "mi": 3958.7613}


class SearchParameters:
    """From the query string, where most values are JSON, or from the body of a POST, which wins."""

    def __init__(self, request: Request, body: dict[str, Any]) -> None:
        self._query = request.query
        self.body = {name: value for name, value in body.items() if value is not None}
        self._given: dict[str, Any] = self._query | self.body

    @classmethod
    async def of(cls, request: Request) -> "SearchParameters":
        return cls(request, await request.json_object() if request.method == "POST" else {})

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def text(self, name: str) -> str | None:
        value = self._given.get(name)
        if not isinstance(value, str | None):
            raise QueryParseError(f"`{name}` must be a string.")
        return value

    def flag(self, name: str, default: bool = False) -> bool:
        return truth(name, self._given.get(name, default))

    def number(self, name: str, default: int, least: int = 0, most: int | None = None) -> int:
        value = whole_number(name, self._given[name]) if name in self else default
        if name in self and value < least:
            raise QueryParseError(f"{name} parameter must be greater than zero")
        if most is not None and value > most:
            raise QueryParseError(f"Value for {name} is too large, must not exceed {most}")
        return value

    def json(self, name: str) -> Any:
        if name in self.body or name not in self._query:
            return self.body.get(name)
        return parse_parameter(name, self._query[name])

    def names(self, name: str, most: int = MAX_FACETS) -> tuple[str, ...] | None:
        value = self.json(name)
        value = [value] if isinstance(value, str) else value
        if value is None:
            return None
        if not isinstance(value, list) or not all(isinstance(each, str) and each for each in value):
            raise QueryParseError(f"`{name}` must be an array of names.")
        if len(value) > most:
            raise QueryParseError(f"`{name}` can have at most {most} names.")
        return tuple(dict.fromkeys(value))

    def sorts(self, name: str, best_first: str) -> tuple[SortBy, ...]:
        """`best_first` is the sign before `<score>` that puts the best hit first."""
        given = self.names(name, MAX_SORTS)
        if not given or given == ("relevance",):
            return RELEVANCE
        return tuple(_sort_by(each, best_first) for each in given)


def parse_parameter(name: str, text: str) -> Any:
    try:
        return json.parse(text)
    except BadRequest:
        raise QueryParseError(f"`{name}` must be JSON.") from None


def _sort_by(text: str, best_first: str) -> SortBy:
    found = _SORT.fullmatch(text)
    assert found is not None
    descending, field = found[1] == "-", found[2]
    if field == SCORE:
        return SortBy(SCORE, descending == (best_first == "-"))
    if not field.startswith("<distance"):
        return SortBy(ID if field == "<doc>" else field, descending)
    try:
        if (origin := _DISTANCE.fullmatch(field)) and math.isfinite(float(origin[3]) + float(origin[4])):
            place = GeoOrigin(
                origin[1], origin[2], float(origin[3]), float(origin[4]), _EARTH_RADIUS[origin[5]]
            )
            return SortBy(DISTANCE, descending, place)
    except ValueError:
        pass
    raise QueryParseError(
        "A distance is written `<distance,lon_field,lat_field,longitude,latitude,km or mi>`."
    )


class SearchAnswers:
    def __init__(self, search: SearchCoordinator, reads: DocumentReads) -> None:
        self._search, self._reads = search, reads

    async def scope(
        self, request: Request, dialect: str, partition: str | None = None, update: bool = True
    ) -> SearchScope:
        """The index that the path names, for a user who may read its design document."""
        db, design_id, in_path = (
            request.db,
            DESIGN + request.params["design"],
            request.params.get("partition"),
        )
        if in_path is not None and not db.partitioned:
            raise BadRequest("database is not partitioned")
        if None not in (in_path, partition) and in_path != partition:
            raise BadRequest("Multiple conflicting values for `partition` provided")
        if self._reads.guard_of(request, db):
            await self._reads.open_revision(request, db, design_id, None)
        definition = await self._search.definition(db, design_id, dialect, request.params["index"])
        if definition is None:
            # This tells a deleted document from a missing one.
            await self._reads.open_revision(request, db, design_id, None)
            raise NotFound("missing")
        partition = partition if in_path is None else in_path
        return SearchScope(db, design_id, definition, partition, update, viewer=viewer_of(db, request.user))

    def leads_add_docs(self, request: Request, include_docs: bool) -> bool:
        db = request.db
        return include_docs and not (
            self._reads.needs_rereading(request, db, BARE) or viewer_of(db, request.user)
        )

    async def hits(
        self,
        request: Request,
        results: SearchResults,
        include_docs: bool,
        order_of: Callable[[RankedHit], Any],
    ) -> AsyncIterator[bytes]:
        """The items of a JSON array."""
        separator = b""
        async for hits in results.hits():
            rows = [_row(each, order_of(each)) for each in hits]
            if include_docs and hits[0].hit.doc is None:
                wants = [(row, Want(each.hit.id)) for row, each in zip(rows, hits, strict=True)]
                async for pieces in self._reads.with_documents(request, request.db, wants, BARE):
                    yield separator + b"".join([piece async for piece in pieces])
                    separator = b",\n"
            else:
                yield separator + b",\n".join(rows)
                separator = b",\n"


def _row(ranked: RankedHit, order: Any) -> bytes:
    hit = ranked.hit
    row = b'{"id":%b,"order":%b,"fields":%b' % (json.encode(hit.id), json.encode(order), hit.fields)
    if hit.highlights is not None:
        row += b',"highlights":' + hit.highlights
    return row + (b"}" if hit.doc is None else b',"doc":%b}' % hit.doc)


def check_range_count(count: int) -> None:
    if count > MAX_FACETS:
        raise QueryParseError(f"`ranges` can have at most {MAX_FACETS} ranges.")
