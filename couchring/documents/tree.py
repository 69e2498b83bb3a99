"""Revision trees. Every function returns a new tree, in time linear in the tree's size."""

from collections.abc import Iterable, Sequence

from couchring.documents.model import Leaf, Purge, Tree
from couchring.documents.revisions import generation, rev_order

EMPTY = Tree([], {})


def ancestry(tree: Tree, rev: str) -> list[str]:
    """The revision and its known ancestors, newest first."""
    path = []
    while rev:
        path.append(rev)
        rev = tree.parents[rev]
    return path


def leaves_under(tree: Tree, rev: str) -> list[str]:
    """The leaves that are this revision or descend from it, the best first."""
    descends = {rev: True, "": False}
    for leaf in tree.leaves:
        path, at = [], leaf.rev
        while at not in descends:
            path.append(at)
            at = tree.parents[at]
        descends.update(dict.fromkeys(path, descends[at]))
    return [leaf.rev for leaf in tree.leaves if descends[leaf.rev]]


def graft(tree: Tree, leaf: Leaf, ancestors: Sequence[str], limit: int) -> Tree:
    """Add a revision with its ancestors, parent first, and keep `limit` generations of each branch."""
    if not tree.parents and not ancestors:
        return Tree([leaf], {leaf.rev: ""}, tree.purges)
    path = [leaf.rev, *ancestors]
    branch = dict(zip(path, [*ancestors, ""], strict=True))
    return _join(tree, [leaf], branch, tree.purges, limit)


def merge(ours: Tree, theirs: Tree, limit: int) -> Tree:
    """What two copies know together. Each side first undergoes the purges that only the other has seen."""
    purges = tuple(sorted({*ours.purges, *theirs.purges}, key=lambda each: each.id))
    ours, theirs = _catch_up(ours, purges), _catch_up(theirs, purges)
    return _join(ours, theirs.leaves, theirs.parents, purges, limit)


def stemmed(tree: Tree, limit: int) -> Tree:
    return (
        tree
        if len(tree.parents) <= limit
        else Tree(tree.leaves, _stem(tree.leaves, tree.parents, limit), tree.purges)
    )


def purge(tree: Tree, revs: Iterable[str], purge_id: int, limit: int) -> tuple[Tree, Purge | None]:
    """Remove those of the revisions that are leaves, with the history that only they need."""
    named = set(revs)
    gone = tuple(leaf.rev for leaf in tree.leaves if leaf.rev in named)
    if not gone:
        return tree, None
    leaves = [leaf for leaf in tree.leaves if leaf.rev not in named]
    parents = _stem(leaves, tree.parents, limit)
    record = Purge(
        purge_id, gone, tuple(rev for rev in tree.parents if rev not in parents and rev not in gone)
    )
    return Tree(leaves, parents, tuple(sorted((*tree.purges, record), key=lambda each: each.id))), record


def _catch_up(tree: Tree, purges: tuple[Purge, ...]) -> Tree:
    gone = {rev for each in purges if each not in tree.purges for rev in each.leaves + each.ancestors}
    if not gone:
        return tree
    leaves = [leaf for leaf in tree.leaves if leaf.rev not in gone]
    return Tree(leaves, _stem(leaves, tree.parents, len(tree.parents)))


def _join(
    tree: Tree, leaves: list[Leaf], parents: dict[str, str], purges: tuple[Purge, ...], limit: int
) -> Tree:
    joined = dict(tree.parents)
    for rev, parent in parents.items():
        if not joined.get(rev):
            joined[rev] = parent
    inner = set(joined.values())
    tips = list({leaf.rev: leaf for leaf in leaves + tree.leaves if leaf.rev not in inner}.values())
    if len(tips) > 1:
        tips.sort(key=lambda leaf: (not leaf.deleted, rev_order(leaf.rev)), reverse=True)
    # Histories that disagree about a parent leave revisions that lead to no leaf.
    stray = len(tips) + len(inner - {""}) != len(joined)
    return Tree(tips, _stem(tips, joined, limit) if stray or len(joined) > limit else joined, purges)


def _stem(leaves: list[Leaf], parents: dict[str, str], limit: int) -> dict[str, str]:
    kept: dict[str, str] = {}
    # The oldest leaf reaches furthest back, so a later walk can stop where it meets an earlier one.
    for leaf in sorted(leaves, key=lambda leaf: generation(leaf.rev)):
        rev = leaf.rev
        for _ in range(limit):
            if not rev or rev in kept:
                break
            kept[rev] = parents[rev]
            rev = parents[rev]
    return {rev: parent if parent in kept else "" for rev, parent in kept.items()}
