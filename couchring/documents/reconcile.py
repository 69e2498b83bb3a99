"""Bringing two states of one document together.

Stamps settle the usual case, in which one state includes the other, without a look at the trees. That is
faster, and it stays right when a copy is so far behind that stemming has cut the link between the two.
"""

from couchring.documents.audience import next_readership
from couchring.documents.model import Document, Stamp
from couchring.documents.tree import merge

MAX_STAMPS = 8
"""A state older than the last eight leads is reconciled by its tree."""

CLOCK_LINE = 0
"""Local documents have no history. Their one stamp is a time on this line, so the last write wins."""


def includes(stamps: list[Stamp], write: Stamp) -> bool:
    line, seq = write
    return any(line == each and seq <= reached for each, reached in stamps)


def restamp(write: Stamp, earlier: list[Stamp]) -> list[Stamp]:
    reached = {write[0]: write[1]}
    for line, seq in earlier:
        reached[line] = max(seq, reached.get(line, 0))
    return list(reached.items())[:MAX_STAMPS]


def reconcile(ours: Document | None, theirs: Document, revs_limit: int, fresh: Stamp) -> Document | None:
    """The state that includes both, or None if ours already does. Its contents are those of theirs.

    `fresh` stamps the result if it is new to both sides.
    """
    if ours is None:
        return theirs
    if includes(ours.stamps, theirs.stamps[0]):
        return None
    if includes(theirs.stamps, ours.stamps[0]):
        return theirs
    tree = merge(ours.tree, theirs.tree, revs_limit)
    modified, readership = max(ours.modified, theirs.modified), None
    if ours.readership or theirs.readership:
        readership = next_readership(tree, [ours, theirs], {}, (1000 * modified, (0, 0)))
    # Equal states made apart must settle on the same stamp, whichever side asks.
    equal = (side for side in (ours, theirs) if side.tree == tree and side.readership == readership)
    write = max((side.stamps[0] for side in equal), default=fresh)
    stamps = restamp(write, theirs.stamps + ours.stamps)
    return Document(ours.id, theirs.seq, stamps, tree, theirs.revisions, modified, readership)
