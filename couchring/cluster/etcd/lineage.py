"""Whether another copy of the catalog lacks what this node's has, and how the two become one.

The version vector settles it for the changes of nodes that count them. A node of the first release
counts none, and its changes are judged by their epochs.
"""

import logging
from collections.abc import Callable

from msgspec import Struct, json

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
from couchring.cluster.version_vector import (
    VersionVector,
    counter_entries,
    covers,
    includes,
    is_counter,
    join,
    vector_in,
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


def last_counted(mirror: Mirror) -> int:
    """The epoch up to which any copy that includes this one's counters has had the same history."""
    if not generation_of(mirror.epoch):
        return mirror.epoch  # Without etcd, one worker decides every change, and there is only one history.
    return max(entry.epoch for entry in (mirror.entry(IDENTITY_KEY), *counter_entries(mirror)))


def knows_more(mirror: Mirror, theirs: Identity, vector: VersionVector) -> bool:
    """Whether this copy has changes that are missing from one with that identity and those counters."""
    ours = vector_in(counter_entries(mirror))
    if not includes(vector, ours):
        return True
    if not _taken_in(theirs, mirror.epoch) < mirror.epoch < theirs.generation << REVISION_BITS:
        return False
    counted = max((counter.epoch for counter in ours.values()), default=0)
    return not ours or any(entry.epoch > counted for entry in mirror.entries())


def went_back(ours: Records, theirs: Records) -> bool:
    """Whether `theirs`, which claims a later epoch of the same filling, cannot have come from `ours`."""
    if not includes(vector_in(theirs.values()), vector_in(ours.values())):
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
    our_vector, their_vector = vector_in(ours.values()), vector_in(theirs.values())
    taken_in = _taken_in(identity, known)
    shared = _last_shared_count(our_vector, their_vector, generation_of(known))
    if includes(their_vector, our_vector):
        shared = max(shared, taken_in)
    elif generation_of(taken_in) == generation_of(known):
        shared = max(shared, min(taken_in, ours[IDENTITY_KEY].epoch))
    # Only if the filling was made from this copy's own past is a record that it lacks one that it deleted.
    from_our_past = generation_of(identity.inherits) == generation_of(known) and (
        generation_of(known) == identity.generation - 1
        if identity.vector is None
        else includes(our_vector, identity.vector)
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
        elif new_here(mine) and mine.value != other.value and key != IDENTITY_KEY and not is_counter(key):
            merged[key] = _choose(mine, other, is_later(other)) if new_there(other) else mine
    _match_jobs_to_maps(merged, ours, theirs)
    vector = vector_in(theirs.values())
    for key, counter in vector_in(ours.values()).items():
        vector[key] = join(vector.get(key, counter), counter)
    return merged | {key: Entry(key, json.encode(counter), counter.epoch) for key, counter in vector.items()}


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
    our_vector, their_vector = vector_in(ours.values()), vector_in(theirs.values())
    generation = generation_of(ours[IDENTITY_KEY].epoch)
    # A node of the first release may have passed on later records of theirs, with no check.
    lost = [
        ours[key].epoch for key, counter in our_vector.items() if not covers(their_vector.get(key), counter)
    ]
    parted = min(lost, default=generation + 1 << REVISION_BITS)
    same = [entry.epoch for key, entry in ours.items() if theirs.get(key) == entry and entry.epoch < parted]
    return min(parted - 1, max([_last_shared_count(our_vector, their_vector, generation), *same]))


def _last_shared_count(ours: VersionVector, theirs: VersionVector, generation: int) -> int:
    pairs = [(counter, theirs[key]) for key, counter in ours.items() if key in theirs]
    lesser = [one for pair in pairs for one, other in (pair, pair[::-1]) if covers(other, one)]
    return max((counter.epoch for counter in lesser if generation_of(counter.epoch) == generation), default=0)


def _taken_in(identity: Identity, epoch: int) -> int:
    """How much of that epoch's generation the filling has."""
    known = (
        each for each in (*identity.earlier, identity.inherits) if generation_of(each) == generation_of(epoch)
    )
    return max(known, default=identity.inherits)
