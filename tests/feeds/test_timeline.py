from itertools import pairwise

import pytest

from couchring.errors import BadRequest
from couchring.feeds.timeline import TimeNote, needless, parse_time, position_from
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import RING_SIZE


def test_each_range_takes_its_latest_note_and_the_rest_is_the_start():
    notes = [TimeNote(2, [Piece(10, 19, 8, 1)]), TimeNote(1, [Piece(0, 29, 7, 5)])]
    assert position_from(notes) == [
        Piece(0, 9, 7, 5),
        Piece(10, 19, 8, 1),
        Piece(20, 29, 7, 5),
        Piece(30, RING_SIZE - 1),
    ]


def test_a_week_of_notes_stays_few_and_no_gap_outgrows_its_age():
    times = []
    for now in range(0, 7 * 86400, 60):
        times = [*sorted({*times} - {*needless(times, now)}), now]
    assert len(times) < 80
    assert all(after - before <= max(60, (now - after) / 4) for before, after in pairwise(times))


def test_a_time_is_told_from_a_token():
    assert parse_time("1970-01-01T00:01:00Z") == parse_time("1970-01-01T01:01:00.0 01:00") == 60
    assert parse_time("2026-r12") is None
    with pytest.raises(BadRequest, match="month"):
        parse_time("2026-13-01T00:00:00Z")
