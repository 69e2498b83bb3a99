"""Design documents as the JavaScript workers take them, and their validation selectors."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from couchring.documents.json import encode
from couchring.errors import BadRequest, CouchError
from couchring.javascript.process import Program
from couchring.mango.matcher import compile_selector
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignDocument
from couchring.views.design import JAVASCRIPT, MANGO

_programs: WeakKeyDictionary[DesignDocument, Program] = WeakKeyDictionary()
_selectors: WeakKeyDictionary[DesignDocument, Callable[[bytes], bool]] = WeakKeyDictionary()


def is_javascript(fields: dict[str, Any]) -> bool:
    return str(fields.get("language", JAVASCRIPT)).lower() == JAVASCRIPT


def validates_by_selector(fields: dict[str, Any]) -> bool:
    return fields.get("language") == MANGO and isinstance(fields.get("validate_doc_update"), dict)


def selector_of(design: DesignDocument) -> Callable[[bytes], bool]:
    """The test of its `validate_doc_update`, for the JSON of `{"newDoc", "oldDoc"}`."""
    if design not in _selectors:
        try:
            _selectors[design] = compile_selector(design.fields["validate_doc_update"]).for_text()
        except BadRequest as refusal:
            reason = f"The validate_doc_update of {design.id} is not a valid selector: {refusal.reason}"
            raise CouchError(reason, error="compilation_error") from None
    return _selectors[design]


def program_of(db: Database, design: DesignDocument) -> Program:
    if design not in _programs:
        if not is_javascript(design.fields):
            raise BadRequest(design.fields["language"], error="unknown_query_language")
        _programs[design] = Program(db.id, f"{db.name}/{design.id}", encode(design.fields))
    return _programs[design]
