"""The new revisions that make a document look as it did. No I/O.

Each goes on top of a present leaf, so that it replaces that leaf on every device.
"""

from dataclasses import dataclass
from functools import cached_property
from hashlib import md5
from typing import Any

from msgspec import Raw

from couchring.documents import json
from couchring.documents.revisions import generation, rev_order
from couchring.transfer.batches import members_of
from couchring.transfer.intake import place_of
from couchring.transfer.repository.blobs import stubs_of
from couchring.transfer.repository.model import SavedRevision

_NOT_BODY = ("_id", "_rev", "_revisions", "_deleted", "_attachments")


class Branch:
    """A leaf, with its history."""

    def __init__(self, revision: SavedRevision) -> None:
        self.revision, place = revision, place_of(revision.text)
        self.id, self.rev, self.deleted, self.path = place.id, place.rev, place.deleted, place.path
        members = members_of(revision.text)
        self.attachments = stubs_of(members)
        self.body = {name: value for name, value in members.items() if name not in _NOT_BODY}

    @cached_property
    def content(self) -> bytes:
        """Equal for two leaves that a reader could tell apart only by their revisions."""
        attachments = sorted((name, *_identity(each)) for name, each in self.attachments.items())
        return json.encode([{name: self.body[name] for name in sorted(self.body)}, attachments])


@dataclass(frozen=True)
class Reversion:
    id: str
    action: str
    """`restore` for a document that is gone, `delete` for one that was not there, or `revert`."""
    revisions: list[SavedRevision]


def reversion(doc_id: str, saved: list[Branch], present: list[Branch]) -> Reversion | None:
    """None if the winner and the conflicts are as they were."""
    wanted, free = _live(saved), _live(present)
    action = "delete" if not wanted else "revert" if free else "restore"
    kept: dict[Branch, Branch] = {}
    for old in wanted:
        if same := next((each for each in free if each.content == old.content), None):
            free.remove(same)
            kept[old] = same
    parents = dict(kept)
    free += [each for each in present if each.deleted]
    # First those whose own branch is still there. The others take any leaf, a live one if there is one.
    for own_branch in (True, False):
        for old in wanted:
            fits = (each for each in free if not own_branch or old.rev in each.path)
            if old not in parents and (parent := next(fits, None)):
                free.remove(parent)
                parents[old] = parent
    revisions = [_tombstone(each) for each in free if not each.deleted]
    rivals: list[str] = []
    for old in reversed(wanted):
        is_winner = old is wanted[0]
        if old in kept and not (
            is_winner and any(rev_order(rev) > rev_order(kept[old].rev) for rev in rivals)
        ):
            rivals.append(kept[old].rev)
            continue
        above = max(map(generation, rivals), default=0) if is_winner else 0
        path, revision = _revived(old, parents.get(old), above)
        rivals.append(path[0])
        revisions.append(revision)
    # A tombstone comes last, so that the document is never seen to be deleted on the way.
    return Reversion(doc_id, action, revisions[::-1]) if revisions else None


def _live(branches: list[Branch]) -> list[Branch]:
    """The winner first."""
    return sorted(
        (each for each in branches if not each.deleted), key=lambda b: rev_order(b.rev), reverse=True
    )


def _identity(attachment: dict[str, Any]) -> tuple[Any, Any]:
    return attachment.get("digest"), attachment.get("content_type")


def _grown(path: list[str], content: bytes, above: int) -> list[str]:
    """One generation more, or as many as it takes to pass `above`. The same edit gets the same revision."""
    added = [path[0]]
    while len(added) == 1 or generation(added[-1]) <= above:
        digest = md5(b"rollback %b %b" % (added[-1].encode(), content), usedforsecurity=False).hexdigest()
        added.append(f"{generation(added[-1]) + 1}-{digest}")
    return added[:0:-1] + path


def _text(doc_id: str, path: list[str], members: dict[str, Any]) -> Raw:
    history = {"start": generation(path[0]), "ids": [rev.partition("-")[2] for rev in path]}
    return Raw(json.encode({"_id": doc_id, "_rev": path[0], "_revisions": history, **members}))


def _tombstone(leaf: Branch) -> SavedRevision:
    return SavedRevision(_text(leaf.id, _grown(leaf.path, b"", 0), {"_deleted": True}))


def _revived(old: Branch, parent: Branch | None, above: int) -> tuple[list[str], SavedRevision]:
    """With no leaf to build on, as after a purge, it follows the saved revision, which devices may have."""
    path = _grown((parent or old).path, old.content, above)
    attachments, sent = {}, set()
    for name, attachment in old.attachments.items():
        there = parent.attachments.get(name) if parent else None
        if there and _identity(there) == _identity(attachment):
            attachments[name] = there
        else:
            # A replicator sends only the attachments that are newer than what its target has.
            attachments[name] = attachment | {"revpos": generation(path[0])}
            sent.add(name)
    text = _text(old.id, path, {**old.body, **({"_attachments": attachments} if attachments else {})})
    return path, SavedRevision(text, [blob for blob in old.revision.blobs if blob.attachment in sent])
