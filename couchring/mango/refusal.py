"""How Mango refuses a request: a 400 under CouchDB's name for the fault, quoting the value."""

from typing import Any

from couchring.documents.json import encode
from couchring.errors import BadRequest

_QUOTED_BYTES = 200


def refuse(error: str, complaint: str, value: Any) -> BadRequest:
    text = encode(value)
    quoted = text[:_QUOTED_BYTES].decode(errors="ignore") + ("..." if len(text) > _QUOTED_BYTES else "")
    return BadRequest(f"{complaint} {quoted}", error=error)
