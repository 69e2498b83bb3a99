"""Whether another copy of the catalog lacks what this node's has, and how the two become one.

Marks settle it for the changes of nodes that leave them. A node of the first release leaves none, and
its changes are judged by their epochs.
"""

import logging
from collections.abc import Callable

from msgspec import Struct, json

from couchring.cluster.marks import Marks, covers, includes, is_mark, join, mark_entries, marks_in
from couchring.cluster.mirror import Entry, Mirror
from couchring.cluster.tables import (
    DATABASES,
    IDENTITY,
    MEMBERS,
    RETIREMENTS,
    SELF,
    SETTINGS,
    Identity,
    Table,
)
from couchring.partition.shardmap import Database

log = logging.getLogger(__name__)

REVISION_BITS = 40
IDENTITY_KEY = IDENTITY.prefix + SELF

Records = dict[str, Entry]
"""A whole catalog, by key."""


class _Subject(Struct):
    db: str


class _JobSubject(Struct):
    """As much of a rebalancing job as says which database it moves."""

    change: _Subject


_JOBS = Table("job", _JobSubject)


def generation_of(epoch: int) -> int:
    return epoch >> REVISION_BITS


def records_of(entries: list[Entry]) -> Records:
    return {entry.key: entry for entry in entries}


def last_marked(mirror: Mirror) -> int:
    """The epoch up to which any copy that includes this one's marks has had the same history."""
    return max(entry.epoch for entry in (mirror.entry(IDENTITY_KEY), *mark_entries(mirror)))


def knows_more(mirror: Mirror, theirs: Identity, marks: Marks) -> bool:
    """Whether this copy has changes that are missing from one with that identity and those marks."""
    ours = marks_in(mark_entries(mirror))
    if not includes(marks, ours):
        return True
    if not _taken_in(theirs, mirror.epoch) < mirror.epoch < theirs.generation << REVISION_BITS:
        return False
    marked = max((mark.epoch for mark in ours.values()), default=0)
    return not ours or any(entry.epoch > marked for entry in mirror.entries())


def went_back(ours: Records, theirs: Records) -> bool:
    """Whether `theirs`, which claims a later epoch of the same filling, cannot have come from `ours`."""
    if not includes(marks_in(theirs.values()), marks_in(ours.values())):
        return True
    newest = max(entry.epoch for entry in ours.values())
    if any(entry.epoch <= newest and ours.get(key) != entry for key, entry in theirs.items()):
        return True
    # With nothing to show that they ever had a record, they are not believed to have deleted it.
    shared = _last_shared(ours, theirs)
    return any(
        entry.epoch > shared and key not in theirs and key.startswith((DATABASES.prefix, SETTINGS.prefix))
        for key, entry in ours.items()
    )


def merge_restored(ours: Records, theirs: Records) -> Records:
    """Both are of one filling, and each may have been changed since they parted."""
    shared = _last_shared(ours, theirs)

    def is_new(entry: Entry) -> bool:
        return entry.epoch > shared

    return _merge(ours, theirs, is_new, is_new, lambda _: True)


def merge_refilled(ours: Records, known: int, theirs: Records, filled: int) -> Records:
    """`ours` is at the epoch `known`. `theirs` is of a later filling, which ended at the epoch `filled`."""
    identity = IDENTITY.decode(theirs[IDENTITY_KEY].value or b"")
    our_marks, their_marks = marks_in(ours.values()), marks_in(theirs.values())
    taken_in = _taken_in(identity, known)
    shared = _last_shared_mark(our_marks, their_marks, generation_of(known))
    if includes(their_marks, our_marks):
        shared = max(shared, taken_in)
    elif generation_of(taken_in) == generation_of(known):
        shared = max(shared, min(taken_in, ours[IDENTITY_KEY].epoch))
    # Only if the filling was made from this copy's own past is a record that it lacks one that it deleted.
    from_our_past = generation_of(identity.inherits) == generation_of(known) and (
        generation_of(known) == identity.generation - 1
        if identity.marks is None
        else includes(our_marks, identity.marks)
    )
    grafted = set(identity.grafted)
    return _merge(
        ours,
        theirs,
        lambda entry: entry.epoch > shared,
        lambda entry: entry.epoch > filled or entry.key in grafted or not from_our_past,
        lambda entry: entry.epoch > filled or entry.key in grafted,
    )


def _merge(
    ours: Records,
    theirs: Records,
    new_here: Callable[[Entry], bool],
    new_there: Callable[[Entry], bool],
    is_later: Callable[[Entry], bool],
) -> Records:
    """A record is new if the other side has not seen it so. One that a side saw, and lacks, is deleted."""
    recorded = ours.keys() | theirs.keys()
    ours, theirs = _without_deleted(ours, recorded), _without_deleted(theirs, recorded)
    merged = {key: entry for key, entry in theirs.items() if key in ours or new_there(entry)}
    for key, mine in ours.items():
        other = theirs.get(key)
        if other is None:
            if new_here(mine):
                merged[key] = mine
        elif new_here(mine) and mine.value != other.value and key != IDENTITY_KEY and not is_mark(key):
            merged[key] = _choose(mine, other, is_later(other)) if new_there(other) else mine
    _match_jobs_to_maps(merged, ours, theirs)
    marks = marks_in(theirs.values())
    for key, mark in marks_in(ours.values()).items():
        marks[key] = join(marks.get(key, mark), mark)
    return merged | {key: Entry(key, json.encode(mark), mark.epoch) for key, mark in marks.items()}


def _without_deleted(records: Records, recorded: set[str]) -> Records:
    """A database whose deletion is on record has lost its data, whatever the other side did to it."""
    return {
        key: entry
        for key, entry in records.items()
        if not key.startswith(DATABASES.prefix)
        or RETIREMENTS.prefix + DATABASES.decode(entry.value or b"").id not in recorded
    }


def _match_jobs_to_maps(merged: Records, ours: Records, theirs: Records) -> None:
    """A job and its shard map change together. On the other side's map it would reuse the ids of copies."""
    for key, job in (theirs | ours).items():
        if not key.startswith(_JOBS.prefix):
            continue
        db = DATABASES.prefix + _JOBS.decode(job.value or b"").change.db
        if db in ours and db in theirs and ours[db].value != theirs[db].value:
            side = ours if merged[db] is ours[db] else theirs
            merged.pop(key, None)
            if key in side:
                merged[key] = side[key]


def _choose(mine: Entry, other: Entry, other_is_later: bool) -> Entry:
    """Both sides changed the record. The later change stands, unless it would undo what cannot be undone."""
    later, earlier = (other, mine) if other_is_later else (mine, other)
    new, old = later.value or b"", earlier.value or b""
    log.warning("the catalog's record %s was changed on both sides of a loss in etcd; one stands", mine.key)
    if mine.key.startswith(DATABASES.prefix):
        first, second = DATABASES.decode(old), DATABASES.decode(new)
        if first.id != second.id:
            # The name was given again by a node that did not know it to be taken.
            return mine if other_is_later or second.created < first.created else other
        return earlier if _progress(first) > _progress(second) else later
    if mine.key.startswith(MEMBERS.prefix):
        was, now = MEMBERS.decode(old), MEMBERS.decode(new)
        return earlier if was.state == "removed" and was.disk == now.disk else later
    return later


def _progress(db: Database) -> tuple[int, ...]:
    """Rises as the data moves on to other copies."""
    newest_read = max(copy.id for shard in db.shards for copy in shard.copies)
    return newest_read, db.next_copy_id, not db.filling, not db.shadow


def _last_shared(ours: Records, theirs: Records) -> int:
    """The latest epoch that two copies of one filling are known both to have passed through."""
    our_marks, their_marks = marks_in(ours.values()), marks_in(theirs.values())
    generation = generation_of(ours[IDENTITY_KEY].epoch)
    # A node of the first release may have passed on later records of theirs, with no check.
    lost = [ours[key].epoch for key, mark in our_marks.items() if not covers(their_marks.get(key), mark)]
    parted = min(lost, default=generation + 1 << REVISION_BITS)
    same = [entry.epoch for key, entry in ours.items() if theirs.get(key) == entry and entry.epoch < parted]
    return min(parted - 1, max([_last_shared_mark(our_marks, their_marks, generation), *same]))


def _last_shared_mark(ours: Marks, theirs: Marks, generation: int) -> int:
    pairs = [(mark, theirs[key]) for key, mark in ours.items() if key in theirs]
    lesser = [one for pair in pairs for one, other in (pair, pair[::-1]) if covers(other, one)]
    return max((mark.epoch for mark in lesser if generation_of(mark.epoch) == generation), default=0)


def _taken_in(identity: Identity, epoch: int) -> int:
    """How much of that epoch's generation the filling has."""
    known = (
        each for each in (*identity.earlier, identity.inherits) if generation_of(each) == generation_of(epoch)
    )
    return max(known, default=identity.inherits)
