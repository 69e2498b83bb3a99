"""A definition's map and reduce functions, as its index calls them."""

from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from couchring.config.javascript import REDUCE_LIMIT, REDUCE_RATIO, REDUCE_THRESHOLD, SUM_FREE_CHARACTERS
from couchring.config.values import Config
from couchring.config.views import INLINE_MAP_BYTES
from couchring.errors import BadRequest
from couchring.indexing.definition import Definition, View
from couchring.indexing.functions import Mapper, Reducer
from couchring.indexing.rows import Mapped, collation_of, encode_emitted, pack_layout, unpack_mapped
from couchring.javascript.engine import JavaScript
from couchring.views.design import JAVASCRIPT, MANGO, ViewGroup
from couchring.views.reducers import SumLimit, built_in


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


@dataclass(slots=True)
class ViewFunctions:
    js: JavaScript
    mappers: Mapping[str, Mapper]
    """For the languages other than JavaScript."""
    config: Config
    definition: Definition
    scope: str
    """The database's id: functions of different databases share no state."""
    name: str
    """For logs and errors."""

    def reducer(self, view: View, *, building: bool = False) -> Reducer:
        if view.reduce.startswith("_"):
            return built_in(view.reduce, collation_of(view), _sum_limit(self.config))
        return _ScriptReducer(self.js, self.scope, self.name, view.reduce, building)

    async def map(self, ids: list[str], docs: list[bytes]) -> AsyncIterator[Mapped]:
        """The rows of the documents, in order and in parts of bounded size."""
        definition = self.definition
        if mapper := self.mappers.get(definition.language):
            async for part in mapper(definition, ids, docs):
                yield part
            return
        if definition.language != JAVASCRIPT:
            raise BadRequest(definition.language, error="unknown_query_language")
        done = 0
        async for count, emitted in self.js.map(
            self.scope, definition.maps, definition.lib, docs, name=self.name
        ):
            layout = pack_layout(definition, ids[done : done + count])
            if len(emitted) <= INLINE_MAP_BYTES:
                yield unpack_mapped(encode_emitted(layout, emitted))
            else:
                yield unpack_mapped(await self.js.call(encode_emitted, layout, emitted))
            done += count


def _sum_limit(config: Config) -> SumLimit | None:
    if config[REDUCE_LIMIT] != "true":
        return None
    threshold = config[REDUCE_THRESHOLD]
    return SumLimit(SUM_FREE_CHARACTERS if threshold is None else threshold, config[REDUCE_RATIO])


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
