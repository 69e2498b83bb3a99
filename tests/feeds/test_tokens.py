import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.config.core import MAX_Q
from couchring.errors import BadRequest
from couchring.feeds.tokens import START, format_token, parse_token
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import RING_SIZE, even_ranges

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@st.composite
def positions(draw):
    begins = [0, *sorted(draw(st.sets(st.integers(1, RING_SIZE - 1), max_size=6)))]
    ends = [begin - 1 for begin in [*begins[1:], RING_SIZE]]
    places = st.just((0, 0)) | st.tuples(st.integers(1, 2**32 - 1), st.integers(1, 2**50))
    return [Piece(begin, end, *draw(places)) for begin, end in zip(begins, ends, strict=True)]


@seeded
@given(positions())
def test_a_token_reads_back_as_it_was_written(pieces):
    token = format_token(pieces)
    assert re.fullmatch(rf"{sum(piece.seq for piece in pieces)}-\w+", token)
    assert parse_token(token) == pieces


def test_a_token_of_the_largest_q_fits_in_a_url():
    pieces = [Piece(*span, 0xFFFFFFFF, 10_000_000) for span in even_ranges(MAX_Q)]
    assert len(format_token(pieces)) < 4000


@seeded
@given(st.text("0123abfNW", max_size=40))
def test_any_text_is_a_position_that_covers_the_ring_or_a_400(text):
    with suppress(BadRequest):
        pieces = parse_token("1-r" + text)
        assert [piece.begin for piece in pieces] + [RING_SIZE] == [0] + [piece.end + 1 for piece in pieces]
        assert all(piece.begin <= piece.end for piece in pieces)


def test_a_token_of_couchdb_reads_from_the_start():
    assert parse_token("4-g1AAAACTeJzLYWBgYMpgTmHgz8tPSTV0MDQy1z-_") == START


@pytest.mark.parametrize("text", ["garbage", "1-", "1-rX", "1-rN", "-1", "1-rW0N"])
def test_a_malformed_token_is_refused(text):
    with pytest.raises(BadRequest):
        parse_token(text)
