"""Documents as design functions other than views see them."""

from typing import Any

from msgspec.structs import replace

from couchring.documents.drafts import Draft
from couchring.documents.json import encode
from couchring.documents.model import Attachment, Document, Revision
from couchring.documents.render import Extras, describe, render
from couchring.documents.revisions import generation
from couchring.documents.user import User


def user_context(database: str, user: User) -> dict[str, Any]:
    return {"db": database, "name": user.name, "roles": user.roles}


def stored_json(doc: Document, revision: Revision, history: int, *, conflicts: bool = False) -> bytes:
    """With the latest `history` revision ids in `_revisions`."""
    if len(doc.tree.parents) > history:
        recent: dict[str, str] = {}
        rev = revision.rev
        while rev:
            recent[rev] = doc.tree.parents[rev] if len(recent) + 1 < history else ""
            rev = recent[rev]
        doc = replace(doc, tree=replace(doc.tree, parents=recent))
    return render(doc, revision, Extras(conflicts=conflicts, revs=True))


def draft_json(draft: Draft, parent: Revision | None) -> bytes:
    """An attachment that the draft keeps is described as it is stored, not as the client claims."""
    members: dict[str, Any] = {"_id": draft.id}
    if draft.path:
        members["_rev"] = draft.path[0]
    members |= draft.fields
    if draft.path:
        ids = [rev.partition("-")[2] for rev in draft.path]
        members["_revisions"] = {"start": generation(draft.path[0]), "ids": ids}
    if draft.deleted:
        members["_deleted"] = True
    if draft.attachments:
        kept = {each.name: each for each in parent.attachments} if parent else {}
        members["_attachments"] = {
            each.name: _stub(each if each.blob else kept.get(each.name, each)) for each in draft.attachments
        }
    return encode(members)


def _stub(attachment: Attachment) -> dict[str, Any]:
    return describe(attachment, encoding=False) | {"stub": True}
