"""A node's record of which databases were created, deleted and written to: the latest event of each kind.

Creations and deletions are in order of the catalog's epoch, which all nodes share. Updates are in an order of
the node's own.
"""

from collections.abc import Iterator

from couchring.storage import keys
from couchring.storage.disk import prefix_end
from couchring.storage.journal import Journal

REMEMBERED_DELETIONS = 10_000

_BASE = keys.NODE + b"updates/"
_LIFE = _BASE + b"L"
"""Then an epoch and a name, to `created` or `deleted`."""
_UPDATE = _BASE + b"U"
"""Then a number, to a name."""
_KEY_OF = _BASE + b"K"
"""Then a kind of event and a name, to the key of that event."""
_DELETION = _BASE + b"D"
"""Then a place in a ring, to the key of a deletion, which the next to take that place makes us forget."""
_UPDATES = _BASE + b"updates"
_DELETIONS = _BASE + b"deletions"


class UpdateLog:
    """Changes are staged in the journal, and read once they are on disk."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def created(self, name: str, epoch: int) -> None:
        self._put("created", name, _LIFE + epoch.to_bytes(8) + name.encode() + b"\1", b"created")

    def deleted(self, name: str, epoch: int) -> None:
        key = _LIFE + epoch.to_bytes(8) + name.encode() + b"\0"
        self._remove("updated", name)
        self._put("deleted", name, key, b"deleted")
        place = _DELETION + (self._count(_DELETIONS) % REMEMBERED_DELETIONS).to_bytes(4)
        if (oldest := self._journal.get(place)) and self._journal.get(oldest):
            forgotten = _name_in(oldest)
            self._remove("deleted", forgotten)
            if (self._journal.get(_key_of("created", forgotten)) or b"") < oldest:
                self._remove("created", forgotten)
        self._journal.staged[place] = key

    def updated(self, name: str) -> None:
        self._put("updated", name, _UPDATE + self._count(_UPDATES).to_bytes(8), name.encode())

    def lives(self, after: bytes) -> Iterator[tuple[bytes, str, str]]:
        """Creations and deletions: a position that is good on every node, the kind, and the name."""
        for key, kind in self._journal.disk.scan(_LIFE + after + b"\0", prefix_end(_LIFE)):
            yield key[len(_LIFE) :], kind.decode(), _name_in(key)

    def updates(self, after: int) -> Iterator[tuple[int, str]]:
        for key, name in self._journal.disk.scan(_UPDATE + (after + 1).to_bytes(8), prefix_end(_UPDATE)):
            yield int.from_bytes(key[len(_UPDATE) :]), name.decode()

    def last_update(self) -> int:
        return int.from_bytes(self._journal.disk.get(_UPDATES) or b"")

    def _put(self, kind: str, name: str, key: bytes, value: bytes) -> None:
        self._remove(kind, name)
        self._journal.staged[key] = value
        self._journal.staged[_key_of(kind, name)] = key

    def _remove(self, kind: str, name: str) -> None:
        if key := self._journal.get(_key_of(kind, name)):
            self._journal.staged[key] = self._journal.staged[_key_of(kind, name)] = None

    def _count(self, counter: bytes) -> int:
        count = int.from_bytes(self._journal.get(counter) or b"") + 1
        self._journal.staged[counter] = count.to_bytes(8)
        return count


def _key_of(kind: str, name: str) -> bytes:
    return _KEY_OF + f"{kind} {name}".encode()


def _name_in(key: bytes) -> str:
    return key[len(_LIFE) + 8 : -1].decode()
