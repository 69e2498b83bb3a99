"""Counting values in text, and revision ids made in slices, against the parsed value."""

from asyncio import run
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.config.core import MAX_NESTING
from couchring.documents import counting
from couchring.documents.counting import has_more_commas, has_more_values
from couchring.documents.json import encode
from couchring.documents.revisions import json_term, json_term_in_slices
from couchring.errors import BadRequest

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)

texts = st.text('a,[]{}"\\', max_size=6)
values = st.recursive(
    st.none() | st.booleans() | st.integers(-5, 300) | st.floats(0, 1) | texts,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(texts, inner, max_size=4),
    max_leaves=20,
)


def children(value):
    return list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []


def count(value):
    return sum(1 + count(child) for child in children(value)) + (value in ([], {}))


@seeded
@given(st.lists(values, max_size=4), st.integers(1, 9))
def test_counts_are_exact_wherever_a_window_ends(value, window):
    text, commas = encode(value), sum(max(0, len(children(child)) - 1) for child in value)
    with patch.object(counting, "_WINDOW_BYTES", window):
        assert run(has_more_values(text, count(value) - 1))
        assert not run(has_more_values(text, count(value)))
        assert run(has_more_commas(text, commas - 1, depth=2))
        assert not run(has_more_commas(text, commas, depth=2))


@seeded
@given(st.dictionaries(texts, values, min_size=1, max_size=4))
def test_a_term_made_in_slices_is_the_same(fields):
    with patch("couchring.documents.revisions._PIECES_PER_STEP", 3):
        assert run(json_term_in_slices(fields)) == json_term(fields)


def test_a_term_made_in_slices_has_the_same_limit_of_nesting():
    fields = {"a": 1}
    for _ in range(MAX_NESTING - 1):
        fields = {"a": fields}
    assert run(json_term_in_slices(fields)) == json_term(fields)
    with pytest.raises(BadRequest, match="nested"):
        run(json_term_in_slices({"a": fields}))
