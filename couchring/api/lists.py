"""`_list`: the rows of a view or of `_all_docs`, through a function."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress
from typing import Any

from msgspec.structs import replace
from starlette.types import Message, Receive, Scope, Send

from couchring.api.design_functions import full_request_object, open_design, policy_of, respond
from couchring.api.listings import all_documents
from couchring.api.request import Request
from couchring.api.responses import AnyResponse, Stream
from couchring.api.router import Route
from couchring.api.row_query import RowQuery, parse_row_query
from couchring.api.views import design_of, prepare
from couchring.auth.access import Access
from couchring.config.javascript import STALL_SECONDS
from couchring.documents import json
from couchring.errors import NotFound, Unavailable
from couchring.partition.shardmap import Database
from couchring.quorum.programs import program_of
from couchring.views.javascript.engine import ListOutput
from couchring.views.javascript.response import Rendered, render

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


async def run_list(request: Request) -> AnyResponse:
    db, name, body = request.db, request.params["name"], None
    design = await open_design(request, db, request.params["design"], "lists", name)
    program, described = program_of(db, design), await full_request_object(request, db)
    if request.method == "POST":
        request.require_json()
        body = described["body"] = await request.json_object()
    head, rows = await _rows(request, db, parse_row_query(request, body))
    outputs = request.services.js.run_list(program, name, head, described, rows)
    try:
        return await _begin(request, outputs)
    except BaseException:
        await outputs.aclose()
        raise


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


async def _rows(
    request: Request, db: Database, query: RowQuery
) -> tuple[dict[str, Any], AsyncIterator[list[bytes]]]:
    params = request.params
    if params["view"] == "_all_docs":
        pages = _lines(all_documents(request, db, query))
        opening, *first = await anext(pages)
        head = json.decode(opening + b"]}")
        del head["rows"]
        return head, _listed_rows(first, pages)
    design = await design_of(request, db, params.get("other", params["design"]))
    answer = prepare(request, db, design, params["view"], query)
    await answer.begin()
    return answer.head(), answer.rows()


async def _lines(pieces: AsyncIterator[bytes]) -> AsyncIterator[list[bytes]]:
    """A listing has its opening, and then each row, on a line of its own. Its closing is left out."""
    unfinished: list[bytes] = []
    async for piece in pieces:
        *ended, rest = piece.split(b"\r\n")
        if ended:
            ended[0] = b"".join([*unfinished, ended[0]])
            unfinished = []
            yield [line.removesuffix(b",") for line in ended if line]
        unfinished.append(rest)


async def _listed_rows(first: list[bytes], pages: AsyncIterator[list[bytes]]) -> AsyncIterator[list[bytes]]:
    yield first
    async for page in pages:
        yield page


async def _invalid_path(_request: Request) -> AnyResponse:
    raise NotFound("Invalid path.", error="list_error")


ROUTES = [
    Route("GET POST OPTIONS", "/{db}/_design/{design}/_list" + tail, handler, Access.MEMBER)
    for tail, handler in (
        ("", _invalid_path),
        ("/{name}", _invalid_path),
        ("/{name}/{view}", run_list),
        ("/{name}/{other}/{view}", run_list),
    )
]
