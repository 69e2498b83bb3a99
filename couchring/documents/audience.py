"""Access by document: whom a revision names, and what a member is shown of a document. No I/O.

A **principal** is a user's name, or `role:` and the name of a role. An **audience** is the principals in a
revision's `_access`.
"""

from collections.abc import Iterable
from urllib.parse import quote

from msgspec import Struct, ValidationError, field, json
from msgspec.structs import replace

from couchring.documents.model import LOCAL, Audience, Document, Grant, Readership, Tree
from couchring.documents.user import User

ROLE = "role:"
FIELD = "_access"

NOBODY = Readership({}, {}, {})

MAX_ABSENCES = 8
"""Remembered of each role in a document. In the older ones the role counts as having been named."""


class Viewer(Struct, frozen=True, array_like=True):
    """A member who is no admin, in a database with access by document."""

    name: str
    """Empty for someone who has not logged in."""
    principals: tuple[str, ...]

    @classmethod
    def of(cls, user: User) -> "Viewer":
        name = user.name or ""
        # A proxy or a token can give any name, and none may pass for a role.
        own = [name] if name and not name.startswith(ROLE) else []
        return cls(name, (*own, *sorted({ROLE + role for role in user.roles})))

    @property
    def own(self) -> Audience:
        """The name as a principal, if it is one."""
        return tuple(each for each in self.principals if not each.startswith(ROLE))

    def is_in(self, audience: Audience) -> bool:
        return any(map(audience.__contains__, self.principals))

    @property
    def local_prefix(self) -> str:
        """What stands for `_local/` in the stored ids of this user's local documents."""
        return f"{LOCAL}_user/{quote(self.name, safe='')}/"

    def stored_id(self, doc_id: str) -> str:
        return self.local_prefix + doc_id.removeprefix(LOCAL) if doc_id.startswith(LOCAL) else doc_id


class _Addressed(Struct, gc=False):
    audience: Audience = field(default=(), name=FIELD)


_decode_addressed = json.Decoder(_Addressed).decode


def audience_in(body: bytes) -> Audience:
    try:
        return _decode_addressed(body).audience if body else ()
    except ValidationError:
        return ()


def audience_of(doc: Document | None) -> Audience:
    """That of the winner."""
    if doc is None or doc.readership is None or not doc.tree.leaves:
        return ()
    return doc.readership.leaves.get(doc.tree.leaves[0].rev, ())


def named_by_leaves(doc: Document) -> set[str]:
    return {each for audience in (doc.readership or NOBODY).leaves.values() for each in audience}


def held_throughout(earlier: Document | None, later: Document, viewer: Viewer) -> bool:
    """Whether the winner has named one of the viewer's principals in both states, and in all between."""
    before, after = (earlier and earlier.readership) or NOBODY, later.readership or NOBODY
    named = set(audience_of(earlier)).intersection(audience_of(later), viewer.principals)
    return any(before.losses.get(each) == after.losses.get(each) for each in named)


def shown(doc: Document | None, viewer: Viewer | None) -> Document | None:
    """The document as if the revisions that the viewer may not see had never been written."""
    if doc is None or viewer is None:
        return doc
    if doc.is_local:
        prefix = viewer.local_prefix
        return replace(doc, id=LOCAL + doc.id.removeprefix(prefix)) if doc.id.startswith(prefix) else None
    if doc.readership is None or not viewer.is_in(audience_of(doc)):
        return None
    if len(doc.revisions) == len(doc.tree.leaves) == 1:
        return doc if viewer.is_in(audience_in(doc.winner.body)) else None
    revisions = [each for each in doc.revisions if viewer.is_in(audience_in(each.body))]
    # Clients choose replicated revision ids, so two copies can hold different bodies under one.
    if doc.revisions and not (revisions and revisions[0] is doc.revisions[0]):
        return None
    tree, audiences = doc.tree, doc.readership.leaves
    leaves = [leaf for leaf in tree.leaves if viewer.is_in(audiences.get(leaf.rev, ()))]
    if len(leaves) < len(tree.leaves):
        tree = Tree(leaves, _leading_to(tree, (leaf.rev for leaf in leaves)))
        revisions = [each for each in revisions if each.rev in tree.parents]
    return replace(doc, tree=tree, revisions=revisions)


def common_part(doc: Document) -> Document:
    """Without the losing leaves that some reader of the winner may not see. Its readers share an index."""
    if len(doc.tree.leaves) < 2:
        return doc
    readers, audiences = set(audience_of(doc)), (doc.readership or NOBODY).leaves
    leaves = [leaf for leaf in doc.tree.leaves if readers.issubset(audiences.get(leaf.rev, ()))]
    return replace(doc, tree=Tree(leaves, doc.tree.parents))


def _leading_to(tree: Tree, revs: Iterable[str]) -> dict[str, str]:
    parents: dict[str, str] = {}
    for rev in revs:
        while rev and rev not in parents:
            parents[rev] = tree.parents[rev]
            rev = parents[rev]
    return parents


def first_readership(rev: str, audience: Audience, now: Grant) -> Readership:
    """What `next_readership` gives for a new document, at less cost."""
    return Readership({rev: audience}, {}, {each: (now,) for each in audience if each.startswith(ROLE)})


def next_readership(
    tree: Tree, earlier: list[Document], new_leaves: dict[str, Audience], now: Grant
) -> Readership:
    """For a state that follows from the earlier ones: one after an edit, or two in a merge, in any order."""
    sides = [(doc, doc.readership or NOBODY) for doc in earlier]
    leaves = {
        leaf.rev: new_leaves.get(leaf.rev)
        or min((side.leaves[leaf.rev] for _, side in sides if leaf.rev in side.leaves), default=())
        for leaf in tree.leaves
    }
    audience = leaves[tree.leaves[0].rev] if tree.leaves else ()
    losses: dict[str, int] = {}
    grants: dict[str, tuple[Grant, ...]] = {}
    for doc, side in sides:
        lost = {each: side.losses.get(each, 0) + 1 for each in set(audience_of(doc)).difference(audience)}
        for principal, count in sorted((side.losses | lost).items()):
            losses[principal] = max(count, losses.get(principal, 0))
        for role, turns in side.grants.items():
            # While one side was without the role, the other may have shown the document to its holders.
            other = grants.get(role, turns)
            grants[role] = turns if turns == other else (min(turns[0], other[0]),)
    named = {each for each in audience if each.startswith(ROLE)}
    for role in sorted(named.union(grants)):
        turns = grants.get(role, ())
        if (role in named) == len(turns) % 2:
            continue
        if len(sides) == 1 or not turns:
            turns = (*turns, now)
            grants[role] = turns[:1] + turns[3:] if len(turns) > 1 + 2 * MAX_ABSENCES else turns
        elif role in named:
            # A merge has no place in any sequence, so it cannot say when an absence began or ended.
            grants[role] = turns[:-1]
    return Readership(leaves, losses, grants)
