"""Revision trees. Every function returns a new tree, in time linear in the tree's size."""

from bisect import bisect_left, insort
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


def leaves_under(tree: Tree, revs: Sequence[str]) -> list[list[str]]:
    """For each revision, the leaves that are it or descend from it, the best first.

    A leaf is listed only once, under the first revision that has it.
    """
    places = {rev: at for at, rev in reversed(list(enumerate(revs)))}
    found: list[list[str]] = [[] for _ in range(len(revs) + 1)]
    first_above = {"": len(revs)}
    for leaf in tree.leaves:
        path, rev = [], leaf.rev
        while rev not in first_above:
            path.append(rev)
            rev = tree.parents[rev]
        first = first_above[rev]
        for rev in reversed(path):
            first_above[rev] = first = min(first, places.get(rev, first))
        found[first].append(leaf.rev)
    return found[:-1]


class GrowingTree:
    """A tree that takes any number of revisions, each in time that grows with its own history only."""

    __slots__ = ("_purges", "_ranked", "leaves", "parents")

    def __init__(self, tree: Tree) -> None:
        self.parents, self._purges = tree.parents.copy(), tree.purges
        self.leaves = {leaf.rev: leaf for leaf in tree.leaves}
        self._ranked = tree.leaves[::-1]

    @property
    def winner(self) -> Leaf:
        return self._ranked[-1]

    def graft(self, leaf: Leaf, ancestors: Iterable[str]) -> None:
        """Add a revision with its ancestors, parent first. Where histories disagree, the known one stands."""
        parents, rev = self.parents, leaf.rev
        is_new = rev not in parents
        if is_new:
            parents[rev] = ""
        for parent in ancestors:
            if not (known := parents[rev]):
                parents[rev] = parent
                parents.setdefault(parent, "")
                if parent in self.leaves:
                    self._cover(self.leaves.pop(parent))
            elif known != parent:
                break
            rev = parent
        if is_new:
            self.leaves[leaf.rev] = leaf
            if self._ranked:
                insort(self._ranked, leaf, key=_rank)
            else:
                self._ranked.append(leaf)

    def finished(self, limit: int) -> Tree:
        """With `limit` generations of each branch. Nothing may be grafted after this."""
        return stemmed(Tree(self._ranked[::-1], self.parents, self._purges), limit)

    def _cover(self, leaf: Leaf) -> None:
        ranked = self._ranked
        del ranked[ranked.index(leaf, bisect_left(ranked, _rank(leaf), key=_rank)) if self.leaves else 0]


def merge(ours: Tree, theirs: Tree, limit: int) -> Tree:
    """What two copies know together. Each side first undergoes the purges that only the other has seen."""
    purges = tuple(sorted({*ours.purges, *theirs.purges}, key=lambda each: each.id))
    ours, theirs = _catch_up(ours, purges), _catch_up(theirs, purges)
    return _join(ours, theirs.leaves, theirs.parents, purges, limit)


def stemmed(tree: Tree, limit: int) -> Tree:
    if len(tree.parents) <= limit or all(generation(leaf.rev) < limit for leaf in tree.leaves):
        return tree
    return Tree(tree.leaves, _stem(tree.leaves, tree.parents, limit), tree.purges)


def purge(tree: Tree, revs: Iterable[str], purge_id: int, limit: int) -> tuple[Tree, Purge | None]:
    """Remove those of the revisions that are leaves, with the history that only they need."""
    tips = {leaf.rev for leaf in tree.leaves}.intersection(revs)
    gone = tuple(leaf.rev for leaf in tree.leaves if leaf.rev in tips)
    if not gone:
        return tree, None
    leaves = [leaf for leaf in tree.leaves if leaf.rev not in tips]
    parents = _stem(leaves, tree.parents, limit)
    record = Purge(purge_id, gone, tuple(rev for rev in tree.parents if not (rev in parents or rev in tips)))
    return Tree(leaves, parents, tuple(sorted((*tree.purges, record), key=lambda each: each.id))), record


def _catch_up(tree: Tree, purges: tuple[Purge, ...]) -> Tree:
    gone = {rev for each in set(purges).difference(tree.purges) for rev in each.leaves + each.ancestors}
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
        tips.sort(key=_rank, reverse=True)
    # Histories that disagree about a parent leave revisions that lead to no leaf.
    stray = len(tips) + len(inner - {""}) != len(joined)
    return Tree(tips, _stem(tips, joined, limit) if stray or len(joined) > limit else joined, purges)


def _rank(leaf: Leaf) -> tuple[bool, tuple[int, bytes]]:
    return not leaf.deleted, rev_order(leaf.rev)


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
