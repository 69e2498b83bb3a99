"""A definition's map and reduce functions, whatever their language, as an index calls them."""

from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Any

from msgspec import msgpack

from couchring.config.javascript import REDUCE_LIMIT
from couchring.config.values import Config
from couchring.config.views import INLINE_MAP_BYTES
from couchring.errors import BadRequest
from couchring.indexing.design import JAVASCRIPT, MANGO, Definition, View, ViewGroup
from couchring.indexing.reducers import Reducer, built_in
from couchring.indexing.rows import Mapped, RowLayout, collation_of, encode_emitted, unpack_mapped
from couchring.javascript.engine import JavaScript
from couchring.mango.rows import map_documents


@dataclass(frozen=True)
class _ScriptReducer:
    js: JavaScript
    scope: str
    name: str
    source: str
    building: bool

    async def reduce(self, groups: list[list[bytes]]) -> list[bytes]:
        return await self.js.reduce(self.scope, self.source, groups, building=self.building, name=self.name)

    async def rereduce(self, groups: list[list[bytes]]) -> list[bytes]:
        return await self.js.reduce(
            self.scope, self.source, groups, rereduce=True, building=self.building, name=self.name
        )

    def finish(self, partial: bytes) -> bytes:
        return partial


@dataclass(frozen=True)
class Functions:
    js: JavaScript
    config: Config
    definition: Definition
    scope: str
    """The database's id: functions of different databases share no state."""
    name: str
    """For logs and errors."""

    def reducer(self, view: View, *, building: bool = False) -> Reducer:
        if view.reduce.startswith("_"):
            return built_in(view.reduce, collation_of(view), self.config[REDUCE_LIMIT] == "true")
        return _ScriptReducer(self.js, self.scope, self.name, view.reduce, building)

    async def map(self, ids: list[str], docs: list[bytes]) -> AsyncIterator[Mapped]:
        """The rows of the documents, in order and in parts of bounded size."""
        definition = self.definition
        if definition.language == MANGO:
            # A partial index's `$regex` may be slow on the smallest document.
            quick = sum(map(len, docs)) <= INLINE_MAP_BYTES and "$regex" not in "".join(definition.maps)
            yield await self._rows(quick, map_documents, definition.maps, self._layout(ids), docs)
            return
        if definition.language != JAVASCRIPT:
            raise BadRequest(definition.language, error="unknown_query_language")
        done = 0
        async for count, emitted in self.js.map(
            self.scope, definition.maps, definition.lib, docs, name=self.name
        ):
            layout = self._layout(ids[done : done + count])
            yield await self._rows(len(emitted) <= INLINE_MAP_BYTES, encode_emitted, layout, emitted)
            done += count

    async def _rows(self, here: bool, make: Callable[..., bytes], *arguments: Any) -> Mapped:
        return unpack_mapped(make(*arguments) if here else await self.js.call(make, *arguments))

    def _layout(self, ids: list[str]) -> bytes:
        return msgpack.encode(RowLayout(self.definition.views, self.definition.partitioned, ids))


async def check_functions(js: JavaScript, design: ViewGroup) -> None:
    """Refuse views that could never be built. Those in a language that this server lacks are let be."""
    definition = design.definition
    if definition.language not in (JAVASCRIPT, MANGO):
        return
    checked: set[str] = set()
    for name, number in design.views.items():
        view = definition.views[number]
        sources = {"map": definition.maps[view.map]}
        if view.reduce.startswith("_"):
            built_in(view.reduce)
        elif view.reduce:
            sources["reduce"] = view.reduce
        for kind, source in sources.items():
            if definition.language != JAVASCRIPT or source in checked:
                continue
            checked.add(source)
            if complaint := await js.check(source, definition.lib):
                reason = f"Compilation of the {kind} function in the '{name}' view failed: {complaint}"
                raise BadRequest(reason, error="compilation_error")
