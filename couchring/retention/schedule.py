"""A copy's index of what is due when. Every copy keeps one, so that a new lead can act at once."""

import math
from itertools import islice

from msgspec import Struct, msgpack

from couchring.retention.rules import NO_RULES, Rules, Step
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end

BATCH = 500

_BY_TIME, _BY_ID, _STATE = b"t", b"i", b"s"


class _State(Struct, array_like=True):
    rules: Rules = NO_RULES
    seq: int = 0


class Schedule:
    """Its changes are staged. Wait for the journal before reading it again."""

    def __init__(self, copy: ShardCopy) -> None:
        self._copy, self._base = copy, copy.base + keys.SCHEDULE

    def advance(self, rules: Rules) -> bool:
        """Take in one batch of the copy's changes. True if there may be more."""
        copy, stored = self._copy, self._copy.disk.get(self._base + _STATE)
        state = msgpack.decode(stored, type=_State) if stored else _State(rules)
        if state.rules != rules:
            return self._clear()
        if rules == NO_RULES:
            return False
        reader = copy.snapshot()
        changes = list(reader.changes(state.seq, BATCH))
        for change in changes:
            doc = reader.document(change.id)
            self.put(change.id, rules.fate(doc) if doc else None)
        if changes:
            copy.stage(self._base + _STATE, msgpack.encode(_State(rules, changes[-1].seq)))
        return len(changes) == BATCH

    def put(self, doc_id: str, fate: tuple[Step, float] | None) -> None:
        name = doc_id.encode()
        old = self._copy.staged_value(self._base + _BY_ID + name)
        new = fate and bytes([fate[0]]) + math.ceil(fate[1] * 1000).to_bytes(8)
        if new == old:
            return
        self._copy.stage(self._base + _BY_ID + name, new)
        if old:
            self._copy.stage(self._base + _BY_TIME + old + name, None)
        if new:
            self._copy.stage(self._base + _BY_TIME + new + name, b"")

    def due(self, step: Step, now: float) -> list[str]:
        start = self._base + _BY_TIME + bytes([step])
        found = self._copy.disk.keys(start, start + (int(max(now, 0) * 1000) + 1).to_bytes(8))
        return [key[len(start) + 8 :].decode() for key in islice(found, BATCH)]

    def soonest(self) -> float | None:
        starts = [self._base + _BY_TIME + bytes([step]) for step in Step]
        firsts = (next(self._copy.disk.keys(start, prefix_end(start)), None) for start in starts)
        times = (int.from_bytes(key[len(starts[0]) :][:8]) / 1000 for key in firsts if key)
        return min(times, default=None)

    def _clear(self) -> bool:
        """The state goes last, so that a crash halfway leaves the old rules to be noticed again."""
        found = (
            key
            for key in self._copy.disk.keys(self._base, prefix_end(self._base))
            if key != self._base + _STATE
        )
        for key in list(islice(found, 4 * BATCH)) or [self._base + _STATE]:
            self._copy.stage(key, None)
        return True
