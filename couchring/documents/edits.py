"""What a write does to a document: the decision that only the lead makes."""

from collections.abc import Callable, Set
from enum import IntEnum

from msgspec import Struct
from msgspec.structs import replace

from couchring.documents import json
from couchring.documents.audience import Viewer
from couchring.documents.counting import has_more_values
from couchring.documents.drafts import Draft
from couchring.documents.model import LOCAL, Attachment, Leaf, Revision, Tree
from couchring.documents.revisions import generation, json_term_in_slices, next_rev
from couchring.documents.tree import EMPTY, GrowingTree
from couchring.errors import BadRequest, Conflict, PreconditionFailed, TooLarge
from couchring.runtime.slices import take_turn

_MANY_VALUES = 100_000
"""Working out the revision id of a body with so many takes tens of milliseconds."""


class EditKind(IntEnum):
    EDIT = 0
    """A new revision on top of `path[0]`, or the first one."""
    REPLICATED = 1
    """A revision made elsewhere: `path` is it and its ancestors."""
    LOCAL = 2
    PURGE = 3
    """`path` lists the leaves to remove."""
    RESOLVE = 4
    """An EDIT of `path[0]` that also deletes the rest of `path`. These must be all the live leaves."""
    ERASE = 5
    """Empty the tree, if `path` lists all of its leaves and none is live."""


class Edit(Struct, array_like=True, gc=False):
    id: str
    kind: EditKind
    path: list[str]
    rev: str = ""
    """The resulting revision, where the coordinator could work it out. That spares the lead a parse."""
    deleted: bool = False
    body: bytes = b"{}"
    attachments: tuple[Attachment, ...] = ()
    term: bytes = b""
    """A body of many values as a revision id is made from it, in case the lead has to work that out."""
    author: Viewer | None = None
    """The member who makes it, where access is by document."""
    restored: bool = False
    """It comes from a backup or a migration, and so from a server that may have had no limit on conflicts."""


Contents = Callable[[str], Revision | None]
"""The content of a revision of the document, if the copy still has it."""


async def seal(draft: Draft, replicated: bool, max_bytes: int) -> Edit:
    body = json.encode(draft.fields)
    if len(body) > max_bytes:
        raise TooLarge(draft.id, error="document_too_large")
    path, attachments = draft.path, tuple(draft.attachments)
    is_dense = len(body) > _MANY_VALUES and await has_more_values(body, _MANY_VALUES)
    # Worked out even where it is not used, because it is also the check on nesting and numbers.
    if is_dense:
        term = await json_term_in_slices(draft.fields)
        # Joining the term, hashing it and sending it each pass over megabytes, and so each has its own turn.
        await take_turn()
        rev = next_rev(path[0] if path else "", draft.deleted, term, attachments)
        await take_turn()
    else:
        term, rev = b"", next_rev(path[0] if path else "", draft.deleted, draft.fields, attachments)
    if draft.id.startswith(LOCAL):
        return Edit(draft.id, EditKind.LOCAL, [], _next_local_rev(draft), draft.deleted, body)
    if replicated and not path:
        raise BadRequest("When `new_edits: false`, the document needs `_rev` or `_revisions` specified")
    if replicated:
        return Edit(draft.id, EditKind.REPLICATED, path, path[0], draft.deleted, body, attachments)
    if attachments and not all(attachment.blob for attachment in attachments):
        rev = ""
    return Edit(
        draft.id,
        EditKind.EDIT,
        path[:1],
        rev,
        draft.deleted,
        body,
        attachments,
        b"" if rev and path else term,
    )


def _next_local_rev(draft: Draft) -> str:
    count = draft.path[0].partition("-")[2] if draft.path else "0"
    if not (count.isascii() and count.isdigit() and len(count) < 18):
        raise BadRequest("Invalid rev format")
    return "0-0" if draft.deleted else f"0-{int(count) + 1}"


def apply_edit(tree: GrowingTree, edit: Edit, contents: Contents, retry: bool) -> Revision:
    """Add an edit to the tree, and return its revision. Raises Conflict unless it builds on a leaf.

    `retry` says that this very edit may have been applied already, and is then no conflict with itself.
    """
    parent = edit.path[0] if edit.path else ""
    if not parent and not tree.leaves:
        return _grow(tree, edit, "", contents)
    if parent and parent not in tree.parents:
        raise Conflict
    if retry and (done := _already_applied(tree, edit, contents)):
        return done
    dead = tree.winner.deleted
    if not parent and dead and not edit.deleted:
        return _grow(tree, edit, tree.winner.rev, contents)
    if dead or parent not in tree.leaves:
        raise Conflict
    return _grow(tree, edit, parent, contents)


def apply_resolution(
    tree: GrowingTree, edit: Edit, contents: Contents, retry: bool, hidden: Set[str] = frozenset()
) -> list[Revision]:
    """Leave the tree one live leaf, besides those that are `hidden` from the author.

    Returns the new revisions: the merged one, then the tombstones.
    """
    if (
        retry
        and edit.path[0] in tree.parents
        and (done := _revise(edit, edit.path[0], contents)).rev in tree.parents
    ):
        return [done]
    if {leaf.rev for leaf in tree.leaves.values() if not leaf.deleted} - hidden != set(edit.path):
        raise Conflict
    closing = Edit(edit.id, EditKind.EDIT, edit.path, deleted=True)
    revisions = [_revise(closing if at else edit, parent, contents) for at, parent in enumerate(edit.path)]
    if any(revision.rev in tree.parents for revision in revisions):
        raise Conflict
    for parent, revision in zip(edit.path, revisions, strict=True):
        tree.graft(Leaf(revision.rev, revision.deleted, revision.size), [parent])
    return revisions


def apply_erasure(tree: Tree, edit: Edit) -> Tree:
    if [leaf.rev for leaf in tree.leaves] != edit.path or not all(leaf.deleted for leaf in tree.leaves):
        raise Conflict
    return EMPTY


def apply_replicated(tree: GrowingTree, edit: Edit, contents: Contents, most: int) -> Revision | None:
    """Add a revision from elsewhere to the tree, and return it if it is new here.

    A tree of `most` revisions takes only children of its leaves, so that its conflicts can still be closed.
    """
    if edit.rev in tree.parents:
        tree.graft(Leaf(edit.rev, edit.deleted, 0), edit.path[1:])
        return None
    is_full = len(tree.parents) >= most and not edit.restored
    if is_full and not any(parent in tree.leaves for parent in edit.path[1:2]):
        reason = f"The document has {most} revisions in all. Purge some of its conflicts."
        raise TooLarge(reason, error="document_too_large")
    attachments = edit.attachments
    if attachments:
        rev = next((rev for rev in edit.path if rev in tree.parents), "")
        base = None
        while rev and not (base := contents(rev)):
            rev = tree.parents[rev]
        attachments = _resolve(edit, base, generation(edit.rev))
    revision = Revision(edit.rev, edit.deleted, edit.body, attachments)
    tree.graft(Leaf(edit.rev, edit.deleted, revision.size), edit.path[1:])
    return revision


def _grow(tree: GrowingTree, edit: Edit, parent: str, contents: Contents) -> Revision:
    revision = _revise(edit, parent, contents)
    if revision.rev in tree.parents:
        raise Conflict
    tree.graft(Leaf(revision.rev, edit.deleted, revision.size), (parent,) if parent else ())
    return revision


def _revise(edit: Edit, parent: str, contents: Contents) -> Revision:
    attachments = edit.attachments
    if attachments:
        attachments = _resolve(edit, contents(parent) if parent else None, generation(parent or "0-") + 1)
    rev = edit.rev
    if not rev or (parent and not edit.path):
        rev = next_rev(parent, edit.deleted, edit.term or json.decode(edit.body), attachments)
    return Revision(rev, edit.deleted, edit.body, attachments)


def _already_applied(tree: GrowingTree, edit: Edit, contents: Contents) -> Revision | None:
    # With no parent named, the edit went either at the root or on the tombstone that the winner follows.
    for parent in edit.path or ("", tree.parents[tree.winner.rev]):
        if not edit.path and parent and not ((before := contents(parent)) and before.deleted):
            continue
        revision = _revise(edit, parent, contents)
        if revision.rev in tree.parents:
            return revision
    return None


def _resolve(edit: Edit, base: Revision | None, number: int) -> tuple[Attachment, ...]:
    """Replace stubs by what they stand for, and share the stored bytes of content that was sent again."""
    earlier = base.attachments if base else ()
    by_name = {each.name: each for each in earlier}
    blobs = {(each.digest, each.stored_length): each.blob for each in earlier}
    resolved = []
    for attachment in edit.attachments:
        if attachment.blob:
            revpos = attachment.revpos if edit.kind is EditKind.REPLICATED and attachment.revpos else number
            blob = blobs.setdefault((attachment.digest, attachment.stored_length), attachment.blob)
            resolved.append(replace(attachment, revpos=revpos, blob=blob))
        else:
            resolved.append(stubbed(edit.id, attachment, by_name))
    return tuple(resolved)


def stubbed(doc_id: str, stub: Attachment, earlier: dict[str, Attachment]) -> Attachment:
    """The attachment that a stub stands for, among those of the revision before, by name."""
    kept = earlier.get(stub.name)
    if kept is None or stub.revpos not in (0, kept.revpos):
        raise PreconditionFailed(f"Invalid attachment stub in {doc_id} for {stub.name}", error="missing_stub")
    return kept
