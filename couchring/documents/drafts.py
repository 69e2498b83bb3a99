"""A document as a client sent it, checked against CouchDB's rules."""

import base64
import binascii
import re
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from couchring.config.core import MAX_ATTACHMENTS, MAX_HISTORY
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, LOCAL, Attachment
from couchring.documents.revisions import is_rev_hash, join_rev, parse_rev
from couchring.errors import BadRequest, TooLarge

DEFAULT_CONTENT_TYPE = "application/octet-stream"

_IGNORED = frozenset({"_revs_info", "_local_seq", "_conflicts", "_deleted_conflicts"})
_KEPT_IN_BODY = frozenset(
    {"_access", "_replication_id", "_replication_stats"}
    | {"_replication_state", "_replication_state_time", "_replication_state_reason"}
)

_LOWER_HEX = re.compile(r"[0-9a-f]*")

CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
"""What an attachment's type may hold, and a header may not."""


class Upload(Struct):
    """An attachment whose bytes came with the document and are not stored yet."""

    index: int
    """Its place in the draft's attachments."""
    data: bytes | None
    """None when the bytes follow in a later part of a multipart request."""
    gzipped: bool = False
    length: int | None = None
    """As the client states it for bytes that follow, not gzipped."""


class Draft(Struct):
    id: str
    fields: dict[str, Any]
    """The body. A write check may change it."""
    path: list[str] = []
    """The revision being edited or, in a replicated write, this revision and its ancestors."""
    deleted: bool = False
    attachments: list[Attachment] = []
    uploads: list[Upload] = []


def check_id(doc_id: object, max_bytes: int) -> str:
    if not isinstance(doc_id, str):
        raise _illegal_id("Document id must be a string")
    if not doc_id:
        raise _illegal_id("Document id must not be empty")
    if doc_id[0] == "_":
        if doc_id in (DESIGN, LOCAL):
            raise _illegal_id(f"Illegal document id `{doc_id}`")
        if not doc_id.startswith((DESIGN, LOCAL)):
            raise _illegal_id("Only reserved document ids may start with underscore.")
    if len(doc_id) * 4 > max_bytes and len(doc_id.encode()) > max_bytes:
        raise _illegal_id("Document id is too long")
    return doc_id


def check_partitioned_id(doc_id: str) -> None:
    if doc_id.startswith((DESIGN, LOCAL)):
        return
    partition, colon, rest = doc_id.partition(":")
    if not colon or not partition:
        raise _illegal_id("Doc id must be of form partition:id")
    if not rest:
        raise _illegal_id("Document id must not be empty")
    if rest[0] == "_":
        raise _illegal_id("Only reserved document ids may start with underscore.")


def check_partition(partition: str) -> str:
    if not partition:
        raise BadRequest("Partition must not be empty", error="illegal_partition")
    if partition[0] == "_":
        raise BadRequest("Partition must not start with an underscore", error="illegal_partition")
    if ":" in partition:
        raise BadRequest("Partition must not contain a colon", error="illegal_partition")
    return partition


def new_attachment(name: str, content_type: object, revpos: int = 0) -> Attachment:
    """An attachment's name and type, checked. As in CouchDB, the type may be any text."""
    if name.startswith("_"):
        raise BadRequest(f"Attachment name '{name}' starts with prohibited character '_'")
    if isinstance(content_type, list):
        # CouchDB stores an array too, and so may replicate one.
        content_type = encode(content_type).decode()
    if not isinstance(content_type, str):
        raise BadRequest(f"The content_type of attachment '{name}' must be text")
    return Attachment(name, content_type, revpos)


def parse_draft(value: object, max_id_bytes: int) -> Draft:
    """Take the reserved members out of `value`, which becomes the draft's body. No `_id` gives the id ""."""
    if not isinstance(value, dict):
        raise BadRequest("Document must be a JSON object")
    draft = Draft("", value)
    for key in [key for key in value if key[:1] == "_" and key not in _KEPT_IN_BODY]:
        member = value.pop(key)
        if key == "_id":
            draft.id = check_id(member, max_id_bytes)
        elif key == "_rev":
            draft.path = draft.path or [parse_rev(member)]
        elif key == "_revisions" and isinstance(member, dict):
            draft.path = _parse_history(member) or draft.path
        elif key == "_deleted" and isinstance(member, bool):
            draft.deleted = member
        elif key == "_attachments" and isinstance(member, dict):
            if len(member) > MAX_ATTACHMENTS:
                reason = f"A document may have at most {MAX_ATTACHMENTS} attachments."
                raise TooLarge(reason, error="document_too_large")
            for name, properties in member.items():
                _parse_attachment(draft, name, properties)
        elif key not in _IGNORED:
            raise _invalid(f"Bad special document member: {key}")
    return draft


def _parse_history(member: dict[str, Any]) -> list[str]:
    start, ids = member.get("start"), member.get("ids")
    if type(start) is not int:
        raise _invalid("_revisions.start isn't an integer.")
    if not isinstance(ids, list):
        raise _invalid("_revisions.ids isn't a array.")
    count, ids = len(ids), ids[:MAX_HISTORY]
    try:
        usual = _LOWER_HEX.fullmatch("".join(ids))
    except TypeError:
        raise _invalid("RevId isn't a string") from None
    if not (usual or all(map(is_rev_hash, ids))):
        raise _invalid("RevId isn't a valid hexadecimal")
    if not count - 1 <= start < 10**18:
        raise _invalid("_revisions.start is out of range for the number of ids.")
    return [f"{start - age}-{text}" if usual else join_rev(start - age, text) for age, text in enumerate(ids)]


def _parse_attachment(draft: Draft, name: str, properties: object) -> None:
    if not isinstance(properties, dict):
        raise BadRequest(f"Attachment '{name}' must be a JSON object")
    revpos, length = properties.get("revpos", 0), properties.get("length")
    if type(revpos) is not int or not 0 <= revpos < 10**18:
        # CouchDB stores any value here, such as null. One that is no generation says nothing.
        revpos = 0
    index = len(draft.attachments)
    draft.attachments.append(
        new_attachment(name, properties.get("content_type", DEFAULT_CONTENT_TYPE), revpos)
    )
    if properties.get("stub") is True:
        draft.attachments[index] = replace(draft.attachments[index], digest=_digest(properties.get("digest")))
        return
    if properties.get("follows") is True:
        gzipped = properties.get("encoding") == "gzip"
        draft.uploads.append(Upload(index, None, gzipped, length if type(length) is int else None))
    else:
        draft.uploads.append(Upload(index, _decode_inline(name, properties.get("data"))))


def _digest(text: object) -> bytes:
    try:
        return base64.b64decode(text[4:]) if isinstance(text, str) and text.startswith("md5-") else b""
    except ValueError:
        return b""


def _decode_inline(name: str, text: object) -> bytes:
    if isinstance(text, str) and len(text := "".join(text.split())) % 4 == 0:
        try:
            return base64.b64decode(text, validate=True)
        except (binascii.Error, ValueError):
            pass
    raise BadRequest(f"Invalid attachment data for {name}")


def _illegal_id(reason: str) -> BadRequest:
    return BadRequest(reason, error="illegal_docid")


def _invalid(reason: str) -> BadRequest:
    return BadRequest(reason, error="doc_validation")
