import random

import pytest

from couchring.documents.json import decode, encode
from couchring.errors import BadRequest
from couchring.views.reducers import SumLimit, built_in


def results(source, values, keys=None, **options):
    """Reduced at once, and through a random tree of rereductions."""
    reducer, rng = built_in(source, **options), random.Random(len(values))
    keys = keys or range(len(values))
    rows = [encode({"id": "a", "key": key, "value": value}) for key, value in zip(keys, values, strict=True)]

    def in_parts(some):
        if len(some) <= max(1, len(rows) // 8):
            return reducer.of_rows(some)
        cut = rng.randrange(1, len(some))
        return reducer.of_partials([in_parts(some[:cut]), in_parts(some[cut:])])

    return [decode(reducer.finish(partial)) for partial in (reducer.of_rows(rows), in_parts(rows))]


def stats(*figures):
    return dict(zip(["sum", "count", "min", "max", "sumsqr"], figures, strict=True))


@pytest.mark.parametrize(
    ("source", "values", "expected"),
    [
        ("_count", [None, "a", 3], 3),
        ("_count\n", [1], 1),
        ("_sum", [1, 2.5, 10], 13.5),
        ("_sum", [10**30, 1], 10**30 + 1),
        ("_sum", [1, [1, 2], [1, 2, 3], 4], [7, 4, 3]),
        ("_sum", [{"a": 1, "b": {"c": [1]}}, {"b": {"c": 2, "d": 1}}], {"a": 1, "b": {"c": [3], "d": 1}}),
        ("_sum", [0, {"a": 1}, 0], {"a": 1}),
        ("_stats", [1, 2, -3], stats(0, 3, -3, 2, 14)),
        ("_stats", [stats(3, 2, 1, 2, 5) | {"other": "x"}, 4], stats(7, 3, 1, 4, 21)),
        ("_stats", [[1, 10], [2, 20]], [stats(3, 2, 1, 2, 5), stats(30, 2, 10, 20, 500)]),
        ("_top_3", [1, "a", 5, 5, None, 2], ["a", 5, 2]),
        ("_bottom_2", [1, "a", 5, 1, None], [None, 1]),
        ("_first", ["x", "y", "z"], "x"),
        ("_last", ["x", "y", "z"], "z"),
    ],
)
def test_a_reduction_is_the_same_however_the_rows_are_split(source, values, expected):
    assert results(source, values) == [expected, expected]


def test_first_and_last_go_by_key_not_by_arrival():
    assert results("_first", [1, 2, 3], ["b", "a", "B"]) == [2, 2]
    assert results("_last", [1, 2, 3], ["B", "a", "b"]) == [1, 1]


@pytest.mark.parametrize("unfit", ["a", True, None, [1, "a"], [[1]]])
def test_a_sum_names_the_value_that_it_cannot_add(unfit):
    for result in results("_sum", [1, 2, unfit, 3]):
        assert (result["error"], result["caused_by"]) == ("builtin_reduce_error", unfit)


def test_a_sum_of_objects_must_shrink_unless_that_is_turned_off():
    values = [{f"{i:0200}": 1} for i in range(50)]
    assert all("must shrink" in result["reason"] for result in results("_sum", values))
    for limit in (None, SumLimit(threshold=10**6), SumLimit(ratio=0.5)):
        assert list(map(len, results("_sum", values, limit=limit))) == [50, 50]


@pytest.mark.parametrize("values", [[1, "a"], [True], [[1], [1, 2]], [1, [1]], [{"sum": 1}]])
def test_stats_of_unfit_values_are_an_error_to_the_client(values):
    with pytest.raises(BadRequest, match="_stats function requires"):
        results("_stats", values)


@pytest.mark.parametrize("count", [1, 10, 3000, 20_000])
def test_distinct_keys_are_estimated_within_five_percent(count):
    keys = [[i % count, "a"] for i in range(count + 500)]
    whole, parts = results("_approx_count_distinct", [None] * len(keys), keys)
    assert whole == parts == pytest.approx(count, rel=0.05)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("_mean", "not a supported"),
        ("_top_x", "invalid rank"),
        ("_top_0", "between"),
        ("_bottom_101", "between"),
    ],
)
def test_unknown_reducers_are_refused(source, cause):
    with pytest.raises(BadRequest, match=cause):
        built_in(source)
