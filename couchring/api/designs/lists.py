"""`_list`: the rows of a view or of `_all_docs`, through a function."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress

from msgspec.structs import replace
from starlette.types import Message, Receive, Scope, Send

from couchring.api.databases.listings import ListingRoutes
from couchring.api.databases.row_query import RowQuery, parse_row_query
from couchring.api.databases.rows import RowsAnswer
from couchring.api.designs.functions import (
    DesignFunctions,
    policy_of,
    respond,
)
from couchring.api.designs.views import ViewRoutes
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.javascript import STALL_SECONDS
from couchring.errors import NotFound, Unavailable
from couchring.http.responses import AnyResponse, Stream
from couchring.javascript.engine import JavaScript, ListOutput
from couchring.javascript.response import Rendered, render
from couchring.partition.shardmap import Database
from couchring.query.programs import program_of

_HELD_CHARACTERS = 64 << 10
"""Output is held back until there is this much, so that a short list that fails gets an error status."""

Outputs = AsyncGenerator[ListOutput, None]


class ListStream(Stream):
    """The function occupies a worker, which a client that stops reading must not keep."""

    def __init__(self, head: Rendered, outputs: Outputs) -> None:
        async def pieces() -> AsyncIterator[bytes]:
            yield head.body
            async for output in outputs:
                yield output.text.encode()

        super().__init__(pieces(), head.status)
        self.raw_headers, self._outputs = head.headers, outputs

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_in_time(message: Message) -> None:
            try:
                async with asyncio.timeout(STALL_SECONDS):
                    await send(message)
            except TimeoutError:
                raise Unavailable("The client stopped reading a list.") from None

        async with aclosing(self._outputs):
            with suppress(Unavailable):
                await super().__call__(scope, receive, send_in_time)


class ListRoutes:
    def __init__(
        self,
        js: JavaScript,
        listing_routes: ListingRoutes,
        view_routes: ViewRoutes,
        functions: DesignFunctions,
    ) -> None:
        self._js = js
        self._listing_routes = listing_routes
        self._view_routes = view_routes
        self._functions = functions

    def routes(self) -> list[Route]:
        return [
            Route("GET POST OPTIONS", "/{db}/_design/{design}/_list" + tail, handler, Access.MEMBER)
            for tail, handler in (
                ("", self._invalid_path),
                ("/{name}", self._invalid_path),
                ("/{name}/{view}", self.run_list),
                ("/{name}/{other}/{view}", self.run_list),
            )
        ]

    async def run_list(self, request: Request) -> AnyResponse:
        db, name, body = request.db, request.params["name"], None
        design = await self._functions.open_design(request, db, request.params["design"], "lists", name)
        program, described = program_of(db, design), await self._functions.full_request_object(request, db)
        if request.method == "POST":
            request.require_json()
            body = described["body"] = await request.json_object()
        answer = await self._answer(request, db, parse_row_query(request, body))
        await answer.begin()
        outputs = self._js.run_list(program, name, answer.head(), described, answer.whole_rows())
        try:
            return await _begin(request, outputs)
        except BaseException:
            await outputs.aclose()
            raise

    async def _answer(self, request: Request, db: Database, query: RowQuery) -> RowsAnswer:
        params = request.params
        if params["view"] == "_all_docs":
            return self._listing_routes.all_documents(request, db, query)
        design = await self._view_routes.design_of(request, db, params.get("other", params["design"]))
        return self._view_routes.prepare(request, db, design, params["view"], query)

    async def _invalid_path(self, _request: Request) -> AnyResponse:
        raise NotFound("Invalid path.", error="list_error")


async def _begin(request: Request, outputs: Outputs) -> AnyResponse:
    held, size, response = [], 0, {}
    async for output in outputs:
        held.append(output.text)
        size, response = size + len(output.text), output.head
        if size >= _HELD_CHARACTERS:
            break
    head = render(response, policy=policy_of(request))
    if head.may_have_body:
        head = replace(head, body="".join(held).encode())
        if size >= _HELD_CHARACTERS:
            return ListStream(head, outputs)
    await outputs.aclose()
    return respond(head)
