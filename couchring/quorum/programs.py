"""Design documents as the JavaScript workers take them."""

from typing import Any

from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.partition.shardmap import Database
from couchring.quorum.designs import Design
from couchring.views.design import JAVASCRIPT
from couchring.views.javascript.process import Program


def is_javascript(fields: dict[str, Any]) -> bool:
    return str(fields.get("language", JAVASCRIPT)).lower() == JAVASCRIPT


def program_of(db: Database, design: Design) -> Program:
    if Program not in design.derived:
        if not is_javascript(design.fields):
            raise BadRequest(design.fields["language"], error="unknown_query_language")
        design.derived[Program] = Program(db.id, f"{db.name}/{design.id}", encode(design.fields))
    program: Program = design.derived[Program]
    return program
