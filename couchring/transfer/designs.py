"""Finds what in a source's design documents cannot run on couchring, with the engine that a node uses."""

from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import Any

from couchring.documents import json
from couchring.errors import BadRequest
from couchring.javascript.engine import JavaScript
from couchring.javascript.process import Program
from couchring.mango.mapper import read_definition
from couchring.mango.selector import parse_selector
from couchring.query.programs import is_javascript, validates_by_selector
from couchring.replicator.remote import Remote
from couchring.search.scripts import check_search_indexes
from couchring.transfer import batches
from couchring.views.design import MANGO, parse_design
from couchring.views.functions import check_functions

_DESIGN_IDS = {"startkey": '"_design/"', "endkey": '"_design0"'}
_VALIDATION = "validate_doc_update"
_FOREIGN_INDEXES = {
    "fulltext": "Lucene search",
    "st_indexes": "geospatial",
    "spatial": "geospatial",
}
"""By the member of a design document that defines them."""


@dataclass(frozen=True)
class Unrunnable:
    id: str
    reason: str
    blocks_writes: bool = False
    """It is a validation function, so the database takes no ordinary write."""

    def __str__(self) -> str:
        return f"{self.id}: {self.reason}" + "; every write to the database will fail" * self.blocks_writes


class DesignReview:
    """Of one database. Each revision is compiled once, however often the source is looked at."""

    def __init__(self, js: JavaScript) -> None:
        self._js = js
        self._known: dict[tuple[str, str], list[Unrunnable]] = {}

    @property
    def found(self) -> list[Unrunnable]:
        return [each for faults in self._known.values() for each in faults]

    async def update(self, db: Remote, partitioned: bool) -> list[Unrunnable]:
        """Returns what was not found before."""
        before, known = set(self.found), {}
        async for page in batches.rows(db, "_all_docs", _DESIGN_IDS):
            for row in page:
                fields = json.decode(row.doc)
                key = row.id, fields["_rev"]
                if (faults := self._known.get(key)) is None:
                    faults = [each async for each in self._faults(db, row.id, fields, partitioned)]
                known[key] = faults
        self._known = known
        return [each for each in self.found if each not in before]

    async def _faults(
        self, db: Remote, doc_id: str, fields: dict[str, Any], partitioned: bool
    ) -> AsyncIterator[Unrunnable]:
        for reason in _foreign_features(fields):
            yield Unrunnable(doc_id, reason)
        paths, language = list(_function_paths(fields)), fields.get("language")
        if validates_by_selector(fields):
            try:
                parse_selector(fields[_VALIDATION])
            except BadRequest as refusal:
                yield Unrunnable(doc_id, f"{_VALIDATION} is not a valid selector: {refusal.reason}", True)
        if is_javascript(fields):
            program = Program(db.url, doc_id, json.encode(fields))
            for path in paths:
                if complaint := await self._js.check_at(program, path):
                    reason = f"{'.'.join(path)} does not compile: {complaint}"
                    yield Unrunnable(doc_id, reason, path == [_VALIDATION])
        elif paths or (fields.get("views") and language != MANGO):
            reason = f"its functions are in the language {language!r}, and only JavaScript runs here"
            yield Unrunnable(doc_id, reason, [_VALIDATION] in paths)
        try:
            design = parse_design(fields, partitioned=partitioned)
            await check_functions(self._js, design)
            await check_search_indexes(self._js, fields, partitioned)
            for source in design.definition.maps if language == MANGO else ():
                read_definition(json.decode(source.encode()))
        except BadRequest as refusal:
            yield Unrunnable(doc_id, str(refusal.reason))


def _function_paths(fields: dict[str, Any]) -> Iterator[list[str]]:
    if fields.get(_VALIDATION) and not validates_by_selector(fields):
        yield [_VALIDATION]
    if isinstance(fields.get("rewrites"), str) and fields["rewrites"]:
        yield ["rewrites"]
    for kind in ("filters", "lists", "shows", "updates"):
        if isinstance(functions := fields.get(kind), dict):
            yield from ([kind, name] for name, source in functions.items() if isinstance(source, str))


def _foreign_features(fields: dict[str, Any]) -> Iterator[str]:
    for member, kind in _FOREIGN_INDEXES.items():
        if isinstance(indexes := fields.get(member), dict) and indexes:
            yield f"{kind} indexes are not supported ({', '.join(indexes)})"
    views = fields.get("views")
    for name, view in views.items() if isinstance(views, dict) else ():
        if name != "lib" and isinstance(view, dict) and "dbcopy" in view:
            yield f"the `dbcopy` of view {name} is not supported"
