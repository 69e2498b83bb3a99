"""Access by document at the lead: who may make an edit, and whom its revisions name. No I/O.

The lead decides with no pause between its look at the document and the write, so no race outruns this.
"""

from msgspec.structs import replace

from couchring.documents import json
from couchring.documents.audience import (
    FIELD,
    NOBODY,
    Viewer,
    audience_in,
    audience_of,
    first_readership,
    next_readership,
)
from couchring.documents.edits import Contents, Edit, EditKind
from couchring.documents.model import Audience, Document, Grant, Readership, Revision, Tree
from couchring.errors import Conflict, Forbidden


def admit_edit(old: Document | None, edit: Edit) -> None:
    """Raise unless the author may build on the document."""
    author = edit.author
    if author is None or old is None or not old.tree.leaves:
        return
    if not author.is_in(audience_of(old)):
        raise Forbidden("You are not allowed to write this document.")
    if not hidden_leaves(old, author).isdisjoint(edit.path):
        if edit.kind is EditKind.REPLICATED:
            raise Forbidden("You are not allowed to write this document.")
        raise Conflict


def hidden_leaves(doc: Document | None, author: Viewer | None) -> set[str]:
    if doc is None or author is None:
        return set()
    return {rev for rev, audience in (doc.readership or NOBODY).leaves.items() if not author.is_in(audience)}


def lent(revision: Revision, author: Viewer) -> Revision:
    """A stub must not stand for an attachment that its author may not see."""
    if not revision.attachments or author.is_in(audience_in(revision.body)):
        return revision
    return replace(revision, attachments=())


def address(
    old: Document | None, edit: Edit, tree: Tree, revisions: list[Revision], contents: Contents, now: Grant
) -> Readership:
    """The readership after an edit that made these revisions. A tombstone's audience is put in its body.

    There it survives a backup, which does not have the revision that was deleted.
    """
    audiences: dict[str, Audience] = {}
    for at, revision in enumerate(revisions):
        audience = audience_in(revision.body)
        if revision.deleted:
            ancestors = edit.path[1:] if edit.kind is EditKind.REPLICATED else edit.path[at : at + 1]
            if (kept := _of_tombstone(edit, audience, ancestors, contents)) != audience:
                revision.body = json.encode(json.decode(revision.body) | {FIELD: kept})
                audience = kept
        if edit.author is not None and not edit.author.is_in(audience):
            raise Forbidden("`_access` must name you, or one of your roles.")
        audiences[revision.rev] = audience
    return _noting_author(next_readership(tree, [old] if old else [], audiences, now), tree, edit.author)


def address_new(edit: Edit, tree: Tree, now: Grant) -> Readership | None:
    """The same for a document that is new and not deleted. None leaves the edit to `address`."""
    audience, author = audience_in(edit.body), edit.author
    if edit.deleted or (author is not None and not author.is_in(audience)):
        return None
    return _noting_author(first_readership(edit.rev, audience, now), tree, author)


def _noting_author(readership: Readership, tree: Tree, author: Viewer | None) -> Readership:
    """The author has the document though no feed has sent it, and must hear if it goes with their role."""
    if author and author.name not in readership.leaves[tree.leaves[0].rev] and author.own:
        readership.losses[author.name] = readership.losses.get(author.name, 0) + 1
    return readership


def _of_tombstone(edit: Edit, stated: Audience, ancestors: list[str], contents: Contents) -> Audience:
    """A replicated tombstone may come without the revision that it deleted."""
    for rev in ancestors[:1] if stated else ancestors:
        if ancestor := contents(rev):
            return audience_in(ancestor.body)
    if stated or edit.author is None:
        return stated
    return edit.author.own
