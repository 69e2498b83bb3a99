"""Changes filters that look at documents. They run at the lead, so only passing rows travel."""

from collections.abc import Callable
from functools import lru_cache

from msgspec import Raw, Struct, msgpack

from couchring.config.javascript import REVS_LIMIT
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.model import Document, Revision
from couchring.documents.render import PLAIN, Extras, render
from couchring.errors import NotFound
from couchring.feeds.lead_changes import DocumentFilter
from couchring.javascript.documents import stored_json
from couchring.javascript.engine import JavaScript
from couchring.mango.matcher import compile_selector
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignCache, DesignDocument
from couchring.query.programs import program_of
from couchring.quorum.reader import Reader, Want
from couchring.runtime.slices import in_slices

Candidates = list[tuple[Document, Revision]]


class BySelector(Struct, array_like=True):
    selector: bytes
    conflicts: bool

    def described(self) -> tuple[str, bytes]:
        return "selector", msgpack.encode(self)


class ByFunction(Struct, array_like=True):
    design_id: str
    rev: str
    """A feed keeps the function that it began with."""
    name: str
    request: bytes | None
    """The JSON of a filter function's request object; None where `name` is a view."""
    conflicts: bool

    def described(self) -> tuple[str, bytes]:
        return "function", msgpack.encode(self)


class Filters:
    def __init__(self, config: Config, reader: Reader, designs: DesignCache, js: JavaScript) -> None:
        self._reader, self._designs, self._config, self._js = reader, designs, config, js
        self.by_name: dict[str, DocumentFilter] = {"selector": _by_selector, "function": self._by_function}

    async def _by_function(self, db: Database, description: bytes, candidates: Candidates) -> list[bool]:
        how = msgpack.decode(description, type=ByFunction)
        program = program_of(db, await self._design(db, how.design_id, how.rev))
        history = self._config[REVS_LIMIT]
        docs = [stored_json(*each, history, conflicts=how.conflicts) for each in candidates]
        if how.request is None:
            return await self._js.filter_by_view(program, how.name, docs)
        return await self._js.filter(program, how.name, docs, Raw(how.request))

    async def _design(self, db: Database, design_id: str, rev: str) -> DesignDocument:
        current = (await self._designs.get(db)).get(design_id)
        if current is not None and current.rev == rev:
            return current
        doc = (await self._reader.read(db, Want(design_id, [rev]))).doc
        if doc is None or (revision := doc.revision(rev)) is None:
            raise NotFound("Design document was updated or deleted.")
        return DesignDocument(design_id, rev, json.decode(render(doc, revision)))


@lru_cache(maxsize=64)
def _compiled(selector: bytes) -> Callable[[bytes], bool]:
    return compile_selector(json.decode(selector)).for_text()


async def _by_selector(_db: Database, description: bytes, candidates: Candidates) -> list[bool]:
    how = msgpack.decode(description, type=BySelector)
    matches = _compiled(how.selector)
    extras = Extras(conflicts=True) if how.conflicts else PLAIN
    return [matches(render(doc, revision, extras)) async for doc, revision in in_slices(candidates)]
