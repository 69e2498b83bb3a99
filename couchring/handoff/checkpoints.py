"""How far a copy has pulled each of the others."""

from msgspec import Struct, msgpack

from couchring.handoff.translation.seqmap import SeqMap
from couchring.partition.ring import Range
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.records import Line, Position, encode


class Checkpoint(Struct, frozen=True, array_like=True):
    span: Range = (0, 0)
    reached: Position = Position()
    """Every document whose last change there is at or before this is here."""
    whole: Position = Position()
    """The latest point at which this copy had everything that the other had."""
    tried: Position = Position()
    """A fill has taken nothing from beyond this. It stays if the other loses that part of its history."""
    streamed: bool = False
    """A fill has read the other from its start in bulk, and every page has matched its digest."""

    def is_ahead_of(self, lines: list[Line]) -> bool:
        """Whether a fill may have taken something that the other, with these lines now, has lost."""
        kept = SeqMap(self.span, lines, []).seen(lines[-1].id, self.tried.seq)
        return self.tried.seq > kept.get(self.tried.line, 0)


_decode_checkpoint = msgpack.Decoder(Checkpoint).decode


def checkpoint(copy: ShardCopy, source: int) -> Checkpoint:
    stored = copy.disk.get(copy.base + keys.CHECKPOINT + source.to_bytes(4))
    return _decode_checkpoint(stored) if stored else Checkpoint()


def checkpoints(copy: ShardCopy) -> dict[int, Checkpoint]:
    start = copy.base + keys.CHECKPOINT
    found = copy.disk.scan(start, prefix_end(start))
    return {int.from_bytes(key[len(start) :]): _decode_checkpoint(value) for key, value in found}


def set_checkpoint(copy: ShardCopy, source: int, value: Checkpoint) -> None:
    copy.stage(
        copy.base + keys.CHECKPOINT + source.to_bytes(4), encode(value) if value != Checkpoint() else None
    )
