"""Search as CouchDB's Nouveau offers it."""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

import msgspec
from msgspec import Struct

from couchring.api.designs.searching import SearchAnswers, SearchParameters, check_range_count
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.documents.json import encode
from couchring.errors import BadRequest, QueryParseError
from couchring.http.responses import AnyResponse, Response, json_response, ok, streamed
from couchring.query.search import RankedHit, SearchCoordinator
from couchring.query.upkeep import Upkeep
from couchring.search.analyzers import named_analyzer
from couchring.search.bookmark import bookmark_of, place_of
from couchring.search.design import NOUVEAU
from couchring.search.order import SCORE, value_of
from couchring.search.request import SearchQuery
from couchring.search.syntax import Syntax
from couchring.search.tree import NumberRange

_LIMIT, _TOP_N = 25, 10
_MAX_LOCALE = 64


class _Range(Struct):
    label: str
    min: float | None = None
    max: float | None = None
    min_inclusive: bool = True
    max_inclusive: bool = True

    def of(self, field: str) -> NumberRange:
        low, high = -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max
        return NumberRange(field, low, high, self.min_inclusive, self.max_inclusive)


class NouveauRoutes:
    def __init__(self, search: SearchCoordinator, upkeep: Upkeep, answers: SearchAnswers) -> None:
        self._search, self._upkeep, self._answers = search, upkeep, answers

    def routes(self) -> list[Route]:
        index = "_design/{design}/_nouveau/{index}"
        return [
            Route("GET POST", "/{db}/" + index, self.query, Access.MEMBER),
            Route("GET POST", "/{db}/_partition/{partition}/" + index, self.query, Access.MEMBER),
            Route("GET", "/{db}/_design/{design}/_nouveau_info/{index}", self.info, Access.MEMBER),
            Route("POST", "/{db}/_nouveau_cleanup", self.clean, Access.DB_ADMIN),
            Route("POST", "/_nouveau_analyze", self.analyze, Access.ANYONE),
        ]

    async def query(self, request: Request) -> AnyResponse:
        if request.method == "POST":
            request.require_json()
        given = await SearchParameters.of(request)
        scope = await self._answers.scope(
            request, NOUVEAU, given.text("partition"), given.flag("update", True)
        )
        text, locale = given.text("q"), given.text("locale") or ""
        if text is None:
            raise QueryParseError("q parameter is mandatory")
        if len(locale) > _MAX_LOCALE:
            raise QueryParseError("`locale` must be a language tag, such as `de`.")
        ranges, top_n = _ranges_of(given), given.number("top_n", _TOP_N, least=1)
        query = SearchQuery(
            await self._search.parse(scope.db, text, Syntax(locale=locale)),
            sorts=given.sorts("sort", best_first="-"),
            counts=given.names("counts") or (),
            ranges=tuple(each.of(field) for field, spans in ranges.items() for each in spans),
        )
        limit, include_docs = given.number("limit", _LIMIT, least=1), given.flag("include_docs")
        place, docs = (
            place_of(given.text("bookmark"), query),
            self._answers.leads_add_docs(request, include_docs),
        )
        clock = asyncio.get_running_loop().time
        began = clock()
        results = await self._search.search(scope, query, limit, place, docs)
        waited, in_range = math.ceil(1000 * (clock() - began)) if scope.update else 0, iter(results.ranges())
        by_range = {field: {each.label: next(in_range) for each in spans} for field, spans in ranges.items()}
        head = {
            "total_hits": results.total,
            "total_hits_relation": "EQUAL_TO",
            "counts": _top(results.counts(), top_n) if "counts" in given else None,
            "ranges": _top(by_range, top_n) if "ranges" in given else None,
            "update_latency": waited,
        }

        def order_of(ranked: RankedHit) -> list[dict[str, Any]]:
            order = [
                _typed(value_of(part), sort.field)
                for part, sort in zip(ranked.parts, query.sorts, strict=True)
            ]
            return [*order, {"@type": "string", "value": ranked.hit.id}]

        async def body() -> AsyncIterator[bytes]:
            yield encode(head)[:-1] + b',"hits":[\n'
            async for piece in self._answers.hits(request, results, include_docs, order_of):
                yield piece
            yield b'\n],"bookmark":%b}\n' % encode(bookmark_of(results.place))

        return await streamed(body())

    async def info(self, request: Request) -> AnyResponse:
        scope = await self._answers.scope(request, NOUVEAU)
        figures = await self._search.figures(scope)
        about = {
            "num_docs": figures.documents,
            "update_seq": figures.seq,
            "purge_seq": figures.purges,
            "disk_size": figures.size,
            "signature": scope.definition.signature.hex(),
        }
        return json_response({"name": f"{scope.design_id}/{request.params['index']}", "search_index": about})

    async def clean(self, request: Request) -> AnyResponse:
        request.require_json()
        await self._upkeep.clean_everywhere(request.db)
        return ok(202)

    async def analyze(self, request: Request) -> AnyResponse:
        request.require_json()
        given = await SearchParameters.of(request)
        name, text = given.text("analyzer"), given.text("text")
        if name is None or text is None:
            raise BadRequest("'text' and 'analyzer' fields must be non-empty strings")
        return Response(b'{"tokens":%b}\n' % await self._search.analyze(named_analyzer(name), text))


def _ranges_of(given: SearchParameters) -> dict[str, list[_Range]]:
    try:
        ranges = msgspec.convert(given.json("ranges"), dict[str, list[_Range]]) if "ranges" in given else {}
    except msgspec.ValidationError as error:
        raise QueryParseError(f"Invalid `ranges`: {error}") from None
    check_range_count(sum(map(len, ranges.values())))
    return ranges


def _top(facets: dict[str, dict[str, int]], count: int) -> dict[str, dict[str, int]]:
    return {field: dict(Counter(values).most_common(count)) for field, values in facets.items()}


def _typed(value: str | float | None, field: str) -> dict[str, Any]:
    if value is None:
        return {"@type": "null"}
    return {
        "@type": "string" if isinstance(value, str) else "float" if field == SCORE else "double",
        "value": value,
    }
