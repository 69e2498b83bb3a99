"""Counting the work of a whole simulated cluster, which unlike its time is the same on every machine."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest.mock import patch

from couchring.storage import records
from tests.simulation.loop import VirtualLoop

_DECODERS = ("decode_document", "decode_stamped", "decode_revision")


@dataclass
class Cost:
    calls: int = 0
    """Of functions, in Python or C."""
    decoded: int = 0
    """Bytes of stored documents."""
    most_calls: int = 0
    most_decoded: int = 0
    """In one turn of the loop, on all nodes together."""


@contextmanager
def metered() -> Iterator[Cost]:
    cost, turn = Cost(), VirtualLoop._turn

    def on_event(_frame, event, _argument) -> None:
        cost.calls += event in ("call", "c_call")

    def counting(decode):
        def counted(record):
            cost.decoded += len(record)
            return decode(record)

        return counted

    def metered_turn(loop) -> None:
        calls, decoded = cost.calls, cost.decoded
        turn(loop)
        cost.most_calls = max(cost.most_calls, cost.calls - calls)
        cost.most_decoded = max(cost.most_decoded, cost.decoded - decoded)

    with ExitStack() as stack:
        for name in _DECODERS:
            stack.enter_context(patch.object(records, name, counting(getattr(records, name))))
        stack.enter_context(patch.object(VirtualLoop, "_turn", metered_turn))
        stack.callback(sys.setprofile, sys.getprofile())
        sys.setprofile(on_event)
        yield cost
