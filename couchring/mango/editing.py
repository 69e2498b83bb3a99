"""Adding an index to a design document, and taking one out, so that the result is CouchDB's to the byte."""

from hashlib import sha1
from typing import Any

from msgspec import Struct

from couchring.documents.revisions import json_term
from couchring.errors import BadRequest
from couchring.mango import options
from couchring.mango.index import LANGUAGE, member
from couchring.mango.mapper import read_definition
from couchring.mango.refusal import refuse
from couchring.mango.selector import parse_selector, to_json
from couchring.mango.text.definition import DIALECTS, stored_text_index

Body = dict[str, Any]
"""A design document without `_id` and `_rev`."""

MEMBERS = {"json": "views"} | DIALECTS
"""Where a design document keeps each type of index."""

_DEFAULT_W = 2


class NewIndex(Struct, frozen=True):
    design_id: str
    name: str
    kind: str
    stored: dict[str, Any]
    partitioned: bool | None
    """None to follow the database."""
    w: int | None


def parse_new_index(body: dict[str, Any]) -> NewIndex:
    """The body of `POST /{db}/_index`."""
    options.check_keys(body, "index", ("type", "name", "ddoc", "w", "partitioned"))
    kind, name, ddoc = (options.text(body, key, "json") for key in ("type", "name", "ddoc"))
    if not name or ddoc in ("", "_design/"):
        raise BadRequest("Index name or ddoc cannot be empty string", error="invalid_empty_string")
    w = options.positive(body, "w", _DEFAULT_W) if "w" in body else None
    partitioned = options.flag(body, "partitioned", False) if "partitioned" in body else None
    if kind not in MEMBERS:
        raise BadRequest(f"Invalid type for index: {kind[:200]}", error="invalid_index")
    if kind == "json":
        stored = {"map": _map_source(body["index"]), "reduce": "_count", "options": {"def": body["index"]}}
    else:
        stored = stored_text_index(body["index"], kind)
    digest = _generated_name(body)
    return NewIndex(
        options.design_id(body.get("ddoc", digest)), body.get("name", digest), kind, stored, partitioned, w
    )


def _map_source(index: Any) -> dict[str, Any]:
    if type(index) is not dict:
        raise refuse("invalid_index", "JSON indexes must be an object, not:", index)
    options.check_keys(index, "fields", ("partial_filter_selector",))
    source = {
        "fields": options.directions(index["fields"]),
        "partial_filter_selector": to_json(parse_selector(index.get("partial_filter_selector", {}))),
    }
    read_definition(source)
    return source


def _generated_name(body: dict[str, Any]) -> str:
    """The name that CouchDB gives, so that the same request finds the index in a replica of its database."""
    settings = {
        "ddoc": _atom("auto_name"),
        "def": json_term(body["index"]),
        "name": _atom("auto_name"),
        "partitioned": _atom("db_default"),
        "type": json_term("json"),
        "w": json_term(_DEFAULT_W),
    }
    settings |= {key: json_term(value) for key, value in body.items() if key != "index"}
    pairs = b"".join(b"h\x02" + _atom(key) + term for key, term in settings.items())
    whole = b"\x83h\x02" + settings["def"] + b"l" + len(settings).to_bytes(4) + pairs + b"j"
    return sha1(whole, usedforsecurity=False).hexdigest()


def _atom(name: str) -> bytes:
    return b"d" + len(name).to_bytes(2) + name.encode()


def with_index(body: Body | None, new: NewIndex) -> Body:
    """`body` is None if there is no such design document yet."""
    if body is None:
        settings = {} if new.partitioned is None else {"options": {"partitioned": new.partitioned}}
        return {"language": LANGUAGE, MEMBERS[new.kind]: {new.name: new.stored}, **settings}
    if body.get("language") != LANGUAGE:
        raise refuse(
            "invalid_ddoc_lang", "Existing design doc has an invalid language:", body.get("language")
        )
    if member(body, "options").get("partitioned") != new.partitioned:
        raise BadRequest(
            f"Requested partitioned option does not match existing value on design document {new.design_id}",
            error="invalid_partitioned_option",
        )
    return body | {MEMBERS[new.kind]: member(body, MEMBERS[new.kind]) | {new.name: new.stored}}


def without_index(body: Body, kind: str, name: str) -> Body | None:
    """None if nothing is left that is worth a design document."""
    others = {key: index for key, index in member(body, MEMBERS[kind]).items() if key != name}
    rest = body | {MEMBERS[kind]: others}
    if not others:
        del rest[MEMBERS[kind]]
    return None if rest == {"language": LANGUAGE} else rest
