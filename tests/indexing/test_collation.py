from fractions import Fraction
from itertools import pairwise

import icu
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.indexing.collation import HIGHEST, RAW, UNICODE, array_prefix, sort_key, text_key

seeded = settings(derandomize=True, max_examples=60, deadline=None)
compare_text = icu.Collator.createInstance(icu.Locale.getRoot()).compare

edges = st.sampled_from([0, 2**53, 2**64, 10**30, int(1.7976931348623157e308), 10**400])
integers = st.builds(
    lambda edge, step, sign: sign * (edge + step), edges, st.integers(-300, 300), st.sampled_from([1, -1])
)
floats = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([2.0**53, 2.0**64, 1e30, -1e30])
numbers = integers | floats
texts = st.text("aAbé\u0301e 1_\0\1\2\ufffe\uffff😀", max_size=3)
values = st.recursive(
    st.none() | st.booleans() | numbers | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=4,
)


def sign(a, b):
    return (a > b) - (a < b)


def kind(value):
    if value is None or isinstance(value, bool):
        return str(value)
    return "number" if isinstance(value, int | float) else type(value).__name__


def compare(a, b, kinds, strings):
    """The slow and obvious way."""
    if kind(a) != kind(b):
        return sign(kinds.index(kind(a)), kinds.index(kind(b)))
    match kind(a):
        case "number":
            return sign(Fraction(a), Fraction(b))
        case "str":
            return strings(a, b)
        case "dict":
            return compare([list(p) for p in a.items()], [list(p) for p in b.items()], kinds, strings)
        case "list":
            orders = (compare(x, y, kinds, strings) for x, y in zip(a, b, strict=False))
            return next(filter(None, orders), sign(len(a), len(b)))
    return 0


@pytest.mark.parametrize(
    ("collation", "kinds", "strings"),
    [
        (UNICODE, ["None", "False", "True", "number", "str", "list", "dict"], compare_text),
        (RAW, ["number", "False", "None", "True", "dict", "list", "str"], sign),
    ],
    ids=["unicode", "raw"],
)
@seeded
@given(st.lists(values, max_size=6) | st.lists(numbers, max_size=12) | st.lists(texts, max_size=12))
def test_keys_compare_as_their_values_and_none_starts_another(collation, kinds, strings, some):
    for a in some:
        for b in some:
            order = compare(a, b, kinds, strings)
            assert sign(collation.key(a), collation.key(b)) == order
            assert collation.key(a).startswith(collation.key(b)) == (order == 0)
        assert collation.key(a) < HIGHEST


def test_a_known_order():
    order = [None, False, True, -(10**400), -1.5, 0, 1, 2**53, 2**53 + 1, 2.0**53 + 2, "", "_", "1", "a", "A"]
    order += ["aa", "b", [], [None], ["a"], ["a", 1], ["b"], {}, {"a": 1}, {"a": 1, "b": 0}, {"b": 0}]
    assert all(sort_key(a) < sort_key(b) for a, b in pairwise(order))


@pytest.mark.parametrize(("a", "b"), [(1, 1.0), (0, -0.0), (2**70, 2.0**70), ("é", "e\u0301"), ("a\0", "a")])
def test_values_that_collate_equal_have_one_key(a, b):
    assert sort_key(a) == sort_key(b)


@seeded
@given(st.lists(st.sampled_from([1, "a", [], [1]]), max_size=3), st.lists(st.sampled_from([1, "a", [1]])))
def test_array_prefix_starts_just_the_arrays_that_begin_so(head, array):
    assert sort_key(array).startswith(array_prefix(head)) == (array[: len(head)] == head)


@seeded
@given(texts, texts)
def test_ids_are_in_code_point_order(a, b):
    assert sign(text_key(a), text_key(b)) == sign(a, b)
    assert text_key(a) < HIGHEST
