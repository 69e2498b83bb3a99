"""`POST /{db}/_view_trial`: a view's functions, run on sample documents. Nothing is read or stored."""

from typing import Any

import msgspec
from msgspec import Raw, Struct

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.views import MAX_TRIAL_BYTES, MAX_TRIAL_DOCUMENTS
from couchring.documents.json import decode, encode
from couchring.errors import BadRequest, TooLarge
from couchring.http.responses import AnyResponse, json_response
from couchring.javascript.engine import JavaScript, Trial
from couchring.views.design import parse_design
from couchring.views.functions import check_functions
from couchring.views.reducers import built_in


class _Wanted(Struct, forbid_unknown_fields=True):
    map: str
    docs: list[dict[str, Any]]
    reduce: str = ""
    lib: dict[str, Any] = {}


class TrialRoutes:
    def __init__(self, js: JavaScript) -> None:
        self._js = js

    def routes(self) -> list[Route]:
        # Only those who may store a function may run one of their own.
        return [Route("POST", "/{db}/_view_trial", self.try_view, Access.DB_ADMIN)]

    async def try_view(self, request: Request) -> AnyResponse:
        scope, wanted = request.db.id, await _wanted(request)
        views = {"lib": wanted.lib, "trial": {"map": wanted.map, "reduce": wanted.reduce}}
        await check_functions(self._js, parse_design({"views": views}, partitioned=False))
        mapped: list[Trial] = []
        size = 0
        docs = [encode(doc) for doc in wanted.docs]
        async for trial in self._js.try_map(scope, wanted.map, encode(wanted.lib), docs):
            size += len(trial.result) + sum(map(len, [*trial.log, trial.error or ""]))
            if size > MAX_TRIAL_BYTES:
                raise TooLarge(f"A trial can show at most {MAX_TRIAL_BYTES} bytes. Try fewer documents.")
            mapped.append(trial)
        rows = [
            encode({"id": str(doc.get("_id", "")), "key": key, "value": value})
            for doc, trial in zip(wanted.docs, mapped, strict=True)
            if trial.error is None
            for key, value in decode(bytes(trial.result))
        ]
        reduced = await self._reduce(scope, wanted.reduce, rows) if wanted.reduce and rows else None
        return json_response({"map": mapped, "reduce": reduced})

    async def _reduce(self, scope: str, source: str, rows: list[bytes]) -> Trial:
        if not source.startswith("_"):
            return await self._js.try_reduce(scope, source, rows)
        reducer = built_in(source)
        try:
            return Trial([], Raw(reducer.finish((await reducer.reduce([rows]))[0])))
        except BadRequest as refusal:
            return Trial([], error=str(refusal.reason))


async def _wanted(request: Request) -> _Wanted:
    request.require_json()
    try:
        wanted = msgspec.convert(await request.json_object(), _Wanted)
    except msgspec.ValidationError as error:
        raise BadRequest(f"Invalid trial: {error}") from None
    if len(wanted.docs) > MAX_TRIAL_DOCUMENTS:
        raise BadRequest(f"A trial takes at most {MAX_TRIAL_DOCUMENTS} documents.")
    return wanted
