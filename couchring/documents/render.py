"""A stored document as the JSON that a client reads. The body is spliced in, never parsed."""

from base64 import b64encode
from typing import Any

from msgspec import Struct

from couchring.documents.json import encode
from couchring.documents.model import Attachment, Document, Revision
from couchring.documents.revisions import generation
from couchring.documents.tree import ancestry


class Extras(Struct, frozen=True, array_like=True):
    """The optional members that a reader asks for, by the names of their query parameters."""

    conflicts: bool = False
    deleted_conflicts: bool = False
    revs: bool = False
    revs_info: bool = False
    local_seq: bool = False
    att_encoding_info: bool = False


PLAIN = Extras()


def render(
    doc: Document,
    revision: Revision | None = None,
    extras: Extras = PLAIN,
    attachments: dict[str, Any] | None = None,
) -> bytes:
    """One revision of the document, by default the winner.

    Attachments show as stubs, unless `attachments` gives that member. For `revs_info`, a revision counts as
    available if the document carries its content.
    """
    revision = revision or doc.revisions[0]
    if extras is PLAIN and not (revision.deleted or revision.attachments) and len(revision.body) > 2:
        # Unlike cutting off the brace, this copies the body only once.
        return revision.body.replace(
            b"{", b'{"_id":%b,"_rev":%b,' % (encode(doc.id), encode(revision.rev)), 1
        )
    members: dict[str, Any] = {}
    if revision.deleted:
        members["_deleted"] = True
    if extras is not PLAIN:
        _add_extras(members, doc, revision, extras)
    if revision.attachments:
        members["_attachments"] = attachments or {
            each.name: describe(each, extras.att_encoding_info) | {"stub": True}
            for each in revision.attachments
        }
    parts: list[bytes | memoryview] = [b'{"_id":%b,"_rev":%b' % (encode(doc.id), encode(revision.rev))]
    if len(revision.body) > 2:
        parts += b",", memoryview(revision.body)[1:-1]
    parts += (b",", encode(members)[1:]) if members else (b"}",)
    return b"".join(parts)


def describe(attachment: Attachment, encoding: bool) -> dict[str, Any]:
    """What is said of an attachment, apart from `stub`, `data` or `follows`."""
    members = {
        "content_type": attachment.content_type,
        "revpos": attachment.revpos,
        "digest": "md5-" + b64encode(attachment.digest).decode(),
        "length": attachment.length,
    }
    if encoding and attachment.gzipped:
        members |= {"encoding": "gzip", "encoded_length": attachment.stored_length}
    return members


def _add_extras(members: dict[str, Any], doc: Document, revision: Revision, extras: Extras) -> None:
    if extras.revs:
        ids = [rev.partition("-")[2] for rev in ancestry(doc.tree, revision.rev)]
        members["_revisions"] = {"start": generation(revision.rev), "ids": ids}
    if extras.revs_info:
        status = {each.rev: "deleted" if each.deleted else "available" for each in doc.revisions}
        path = ancestry(doc.tree, revision.rev)
        members["_revs_info"] = [{"rev": rev, "status": status.get(rev, "missing")} for rev in path]
    leaves = doc.tree.leaves if extras.conflicts or extras.deleted_conflicts else ()
    others = [leaf for leaf in leaves if leaf.rev != revision.rev]
    if extras.conflicts and (live := [leaf.rev for leaf in others if not leaf.deleted]):
        members["_conflicts"] = live
    if extras.deleted_conflicts and (dead := [leaf.rev for leaf in others if leaf.deleted]):
        members["_deleted_conflicts"] = dead
    if extras.local_seq:
        members["_local_seq"] = doc.seq
