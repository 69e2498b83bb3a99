"""Search as Clouseau and Cloudant offer it."""

from collections.abc import AsyncIterator
from typing import Any

from msgspec.structs import replace

from couchring.api.designs.searching import (
    SearchAnswers,
    SearchParameters,
    check_range_count,
    parse_parameter,
)
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config import search as settings
from couchring.documents.json import encode
from couchring.errors import BadRequest, QueryParseError
from couchring.http.request import parse_query
from couchring.http.responses import AnyResponse, Response, json_response, ok, streamed
from couchring.query.search import RankedHit, SearchCoordinator, SearchScope
from couchring.query.search_groups import GroupedSearch
from couchring.query.upkeep import Upkeep
from couchring.search.bookmark import bookmark_of, place_of
from couchring.search.design import CLOUSEAU, clouseau_analyzers
from couchring.search.order import value_of
from couchring.search.request import Highlighting, SearchQuery
from couchring.search.syntax import Syntax, parse_lucene
from couchring.search.tree import BooleanQuery, NumberRange, QueryTree, ValueQuery

_SYNTAX = Syntax(numbers_are_text=False)
_GROUP_LIMIT = 10
_MAX_TAG = 256
_NOT_IN_PARTITIONS = ("counts", "drilldown", "ranges", "group_field", "group_by", "group_sort", "group_limit")


class ClouseauRoutes:
    def __init__(self, search: SearchCoordinator, upkeep: Upkeep, answers: SearchAnswers) -> None:
        self._search, self._upkeep, self._answers = search, upkeep, answers

    def routes(self) -> list[Route]:
        index = "_design/{design}/_search/{index}"
        return [
            Route("GET POST", "/{db}/" + index, self.query, Access.MEMBER),
            Route("GET POST", "/{db}/_partition/{partition}/" + index, self.query, Access.MEMBER),
            Route("GET", "/{db}/_design/{design}/_search_info/{index}", self.info, Access.MEMBER),
            Route("GET", "/{db}/_design/{design}/_search_disk_size/{index}", self.disk_size, Access.MEMBER),
            Route("POST", "/{db}/_search_cleanup", self.clean, Access.DB_ADMIN),
            Route("GET POST", "/_search_analyze", self.analyze, Access.ANYONE),
        ]

    async def query(self, request: Request) -> AnyResponse:
        given = await SearchParameters.of(request)
        if given.text("stale") not in (None, "ok"):
            raise QueryParseError("stale only available as stale=ok")
        scope = await self._answers.scope(request, CLOUSEAU, given.text("partition"), "stale" not in given)
        text = given.text("q" if "q" in given else "query")
        if text is None:
            raise QueryParseError("Query must include a 'q' or 'query' argument")
        if scope.partition is not None and any(name in given for name in _NOT_IN_PARTITIONS):
            raise BadRequest(
                "`partition` and any of `counts`, `drilldown`, `ranges`, `group_field`, `group_sort`, "
                "`group_limit` or `group_by` are incompatible"
            )
        config, partitioned = request.config, scope.db.partitioned
        most = config[settings.MAX_PARTITION_LIMIT if partitioned else settings.MAX_LIMIT]
        usual = config[settings.PARTITION_LIMIT if partitioned else settings.LIMIT]
        limit = given.number("limit", min(usual, most), most=most)
        query = SearchQuery(
            await self._search.parse(scope.db, text, _SYNTAX),
            _drilldowns_of(request, given),
            given.sorts("sort", best_first=""),
            shown=given.names("include_fields", settings.MAX_CLAUSES),
            highlighting=_highlighting_of(given),
        )
        answer = self._groups if "group_field" in given or "group_by" in given else self._rows
        return await streamed(answer(request, given, scope, query, limit))

    async def _rows(
        self, request: Request, given: SearchParameters, scope: SearchScope, query: SearchQuery, limit: int
    ) -> AsyncIterator[bytes]:
        ranges, include_docs = _ranges_of(given), given.flag("include_docs")
        spans = tuple(span for by_label in ranges.values() for span in by_label.values())
        query = replace(query, counts=given.names("counts") or (), ranges=spans)
        place, docs = (
            place_of(given.text("bookmark"), query),
            self._answers.leads_add_docs(request, include_docs),
        )
        results = await self._search.search(scope, query, limit, place, docs)
        head: dict[str, Any] = {"total_rows": results.total}
        if "counts" in given:
            head["counts"] = results.counts()
        if "ranges" in given:
            in_range = iter(results.ranges())
            head["ranges"] = {
                field: {label: next(in_range) for label in each} for field, each in ranges.items()
            }
        yield encode(head)[:-1] + b',"rows":[\n'
        async for piece in self._answers.hits(request, results, include_docs, _order_of):
            yield piece
        yield b'\n],"bookmark":%b}\n' % encode(bookmark_of(results.place))

    async def _groups(
        self, request: Request, given: SearchParameters, scope: SearchScope, query: SearchQuery, limit: int
    ) -> AsyncIterator[bytes]:
        """`group_by` is the older name, with older names in its answer."""
        older, include_docs = "group_field" not in given, given.flag("include_docs")
        field = given.text("group_by" if older else "group_field") or ""
        total, rows = (b"total_hits", b"hits") if older else (b"total_rows", b"rows")
        grouped = GroupedSearch(
            self._search, scope, query, field.removesuffix("<string>").removesuffix("<number>")
        )
        most = request.config[settings.MAX_GROUP_LIMIT]
        count = given.number("group_limit", min(_GROUP_LIMIT, most), least=1, most=most)
        await grouped.find(given.sorts("group_sort", best_first=""), count)
        yield b'{"%b":%d,"groups":[' % (total, grouped.total)
        separator, in_groups = b"", 0
        async for value, results in grouped.groups(
            limit, self._answers.leads_add_docs(request, include_docs)
        ):
            yield b'%b\n{"by":%b,"%b":%d,"%b":[' % (separator, encode(value), total, results.total, rows)
            async for piece in self._answers.hits(request, results, include_docs, _order_of):
                yield piece
            yield b"]}"
            separator, in_groups = b",", in_groups + results.total
        yield b'\n],"total_grouped_hits":%d}\n' % in_groups if older else b"\n]}\n"

    async def info(self, request: Request) -> AnyResponse:
        scope = await self._answers.scope(request, CLOUSEAU)
        figures = await self._search.figures(scope)
        about = {
            "pending_seq": figures.seq,
            "committed_seq": figures.seq,
            "doc_count": figures.documents,
            "doc_del_count": 0,
            "disk_size": figures.size,
            "signature": scope.definition.signature.hex(),
        }
        return json_response({"name": f"{scope.design_id}/{request.params['index']}", "search_index": about})

    async def disk_size(self, request: Request) -> AnyResponse:
        scope = await self._answers.scope(request, CLOUSEAU)
        about = {"disk_size": (await self._search.figures(scope)).size}
        return json_response({"name": f"{scope.design_id}/{request.params['index']}", "search_index": about})

    async def clean(self, request: Request) -> AnyResponse:
        await self._upkeep.clean_everywhere(request.db)
        return ok(202)

    async def analyze(self, request: Request) -> AnyResponse:
        if request.method == "POST":
            request.require_json()
        given = await SearchParameters.of(request)
        if "analyzer" not in given:
            raise BadRequest("analyzer parameter is mandatory")
        if (text := given.text("text")) is None:
            raise BadRequest("text parameter is mandatory")
        analyzer = clouseau_analyzers(given.body.get("analyzer") or given.text("analyzer")).default
        return Response(b'{"tokens":%b}\n' % await self._search.analyze(analyzer, text))


def _order_of(ranked: RankedHit) -> list[Any]:
    """Clouseau ends an order with the number of the document in its shard, which means nothing here."""
    return [*map(value_of, ranked.parts), 0]


def _drilldowns_of(request: Request, given: SearchParameters) -> tuple[QueryTree, ...]:
    """Each is a field and some values, of which a hit needs one. A query string may have several."""
    if "drilldown" in given.body:
        values = [given.body["drilldown"]]
    else:
        parameters = map(parse_query, request.scope["query_string"].split(b"&"))
        values = [
            parse_parameter("drilldown", each["drilldown"]) for each in parameters if "drilldown" in each
        ]
    pairs = []
    for value in values:
        pairs += (
            value if isinstance(value, list) and all(isinstance(each, list) for each in value) else [value]
        )
    for pair in pairs:
        if not (isinstance(pair, list) and len(pair) > 1 and all(isinstance(each, str) for each in pair)):
            raise QueryParseError(
                "`drilldown` must be an array of strings: a field, then one or more values."
            )
    if sum(map(len, pairs)) > settings.MAX_CLAUSES:
        raise QueryParseError(f"`drilldown` can have at most {settings.MAX_CLAUSES} values.")
    return tuple(BooleanQuery(should=tuple(ValueQuery(pair[0], each) for each in pair[1:])) for pair in pairs)


def _ranges_of(given: SearchParameters) -> dict[str, dict[str, NumberRange]]:
    ranges = given.json("ranges") if "ranges" in given else {}
    if not isinstance(ranges, dict) or not all(isinstance(each, dict) for each in ranges.values()):
        raise QueryParseError("`ranges` must be an object that has an object of ranges for each field.")
    check_range_count(sum(map(len, ranges.values())))
    return {
        field: {label: _range(field, text) for label, text in each.items()} for field, each in ranges.items()
    }


def _range(field: str, text: object) -> NumberRange:
    short = isinstance(text, str) and len(text) <= settings.INLINE_QUERY_CHARACTERS
    span = parse_lucene(str(text), _SYNTAX) if short else None
    if isinstance(span, BooleanQuery) and span.should:
        span = span.should[0]
    if not isinstance(span, NumberRange):
        raise QueryParseError(f"Each range of `{field}` must be between numbers, such as `[0 TO 100]`.")
    return replace(span, field=field)


def _highlighting_of(given: SearchParameters) -> Highlighting | None:
    fields = given.names("highlight_fields")
    if fields is None:
        return None
    tags = []
    for name, usual in (("highlight_pre_tag", "<em>"), ("highlight_post_tag", "</em>")):
        # CouchDB wants JSON in the query string, but Cloudant's clients send the bare tag.
        tag = usual if name not in given else given.text(name) or ""
        tag = given.json(name) if tag.startswith('"') else tag
        if len(tag) > _MAX_TAG:
            raise QueryParseError(f"`{name}` can have at most {_MAX_TAG} characters.")
        tags.append(tag)
    fragments, size = given.number("highlight_number", 1, least=1), given.number("highlight_size", 0)
    return Highlighting(fields, tags[0], tags[1], fragments, size)
