"""Design documents as the JavaScript workers take them."""

from typing import Any
from weakref import WeakKeyDictionary

from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.javascript.process import Program
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignDocument
from couchring.views.design import JAVASCRIPT

_programs: WeakKeyDictionary[DesignDocument, Program] = WeakKeyDictionary()


def is_javascript(fields: dict[str, Any]) -> bool:
    return str(fields.get("language", JAVASCRIPT)).lower() == JAVASCRIPT


def program_of(db: Database, design: DesignDocument) -> Program:
    if design not in _programs:
        if not is_javascript(design.fields):
            raise BadRequest(design.fields["language"], error="unknown_query_language")
        _programs[design] = Program(db.id, f"{db.name}/{design.id}", encode(design.fields))
    return _programs[design]
