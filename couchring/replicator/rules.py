"""The rules of a replicator database: what a document may hold, who changes it, who sees credentials."""

from typing import Any

from msgspec.structs import replace

from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.drafts import Draft
from couchring.documents.model import DESIGN, LOCAL, Document, Revision
from couchring.errors import BadRequest, Forbidden
from couchring.replicator.endpoint import shown_url
from couchring.replicator.spec import parse_spec

STATE = "_replication_state"
FINAL_STATES = ("completed", "failed")

_ADDRESSES = ("source", "target", "proxy", "source_proxy", "target_proxy")


def is_replicator_database(name: str) -> bool:
    return name == "_replicator" or name.endswith("/_replicator")


def is_replication(doc_id: str) -> bool:
    return not doc_id.startswith((DESIGN, LOCAL))


def check_owner(owner: Any, name: str | None) -> None:
    """For anyone but an admin of the database."""
    if owner != name:
        raise Forbidden("Can't update replication documents from other users.")


def prepare(draft: Draft, name: str | None, config: Config) -> None:
    """Give a new revision an owner, and refuse one that could never run."""
    if draft.fields.get("owner") is None:
        draft.fields["owner"] = name
    if not draft.deleted and draft.fields.get(STATE) != "failed":
        try:
            parse_spec(draft.fields, config)
        except BadRequest as error:
            raise Forbidden(error.reason) from None


def without_credentials(reader: str | None, doc: Document) -> Document:
    """The document as someone sees it who is not an admin of its database. A user's own stays whole."""
    if not is_replication(doc.id):
        return doc
    return replace(doc, revisions=[_stripped(revision, reader) for revision in doc.revisions])


def _stripped(revision: Revision, reader: str | None) -> Revision:
    fields = json.decode(revision.body or b"{}")
    if reader is not None and fields.get("owner") == reader:
        return revision
    shown = {name: shown_url(fields[name]) for name in _ADDRESSES if name in fields}
    return replace(revision, body=json.encode(fields | shown)) if shown else revision
