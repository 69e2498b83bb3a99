"""Which changes a copy of the catalog has seen: a version vector that is kept in the catalog itself.

etcd's revision cannot tell, since a restore may set it to anything. So each change also raises the counter of
the node that makes it, in the same transaction.
"""

from collections.abc import Iterable, Mapping
from random import Random

from msgspec import json
from msgspec.structs import replace

from couchring.cluster.mirror import Entry, Mirror
from couchring.cluster.tables import COUNTERS, ChangeCounter

REMEMBERED_SERIES = 32

VersionVector = Mapping[str, ChangeCounter]
"""Each node's counter, by its key in the catalog."""


def is_counter(key: str) -> bool:
    return key.startswith(COUNTERS.prefix)


def counter_entries(mirror: Mirror) -> list[Entry]:
    return [mirror.entry(COUNTERS.prefix + name) for name in mirror.records(COUNTERS)]


def vector_in(entries: Iterable[Entry]) -> dict[str, ChangeCounter]:
    found = ((each, COUNTERS.decode(each.value)) for each in entries if each.value and is_counter(each.key))
    return {entry.key: replace(counter, epoch=counter.epoch or entry.epoch) for entry, counter in found}


def covers(counter: ChangeCounter | None, other: ChangeCounter) -> bool:
    """Whether it stands for every change that `other` does. A series too old to be listed is taken to."""
    return counter is not None and join(counter, other).counts == counter.counts


def includes(vector: VersionVector, others: VersionVector) -> bool:
    return all(covers(vector.get(key), other) for key, other in others.items())


def join(one: ChangeCounter, other: ChangeCounter) -> ChangeCounter:
    latest = sorted(one.counts.keys() | other.counts.keys())[-REMEMBERED_SERIES:]
    counts = {series: max(one.counts.get(series, 0), other.counts.get(series, 0)) for series in latest}
    same = (each.epoch for each in (one, other) if each.counts == counts)
    return ChangeCounter(counts, next(same, min(one.epoch, other.epoch)))


class OwnCounter:
    """Raises one node's counter."""

    def __init__(self, node: str, mirror: Mirror, random: Random) -> None:
        self._key, self._mirror, self._random = COUNTERS.prefix + node, mirror, random
        self._series, self._count = "", 0

    def next(self) -> Entry:
        """The entry to commit with a change."""
        entry = self._mirror.entry(self._key)
        counts = COUNTERS.decode(entry.value).counts if entry.value else {}
        if counts.get(self._series) != self._count:
            # The last change, or one before a restart, may have been made without this copy hearing of it.
            # To count on would vouch for that change in an etcd that has lost it.
            number = int(max(counts, default="0")[:8], 16) + 1
            self._series, self._count = f"{number:08x}{self._random.getrandbits(32):08x}", 0
        self._count += 1
        raised = join(ChangeCounter(counts), ChangeCounter({self._series: self._count}))
        return Entry(self._key, json.encode(raised), entry.epoch)

    def has_arrived(self) -> bool:
        """Whether this node's copy has the change that the last entry went with."""
        entry = self._mirror.entry(self._key)
        return (
            entry.value is not None and COUNTERS.decode(entry.value).counts.get(self._series) == self._count
        )
