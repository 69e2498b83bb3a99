from asyncio import run

import pytest

from couchring.documents.patches import json_patch, merge_patch, union
from couchring.errors import BadRequest, Conflict, TooLarge
from tests.simulation.meter import metered


def patched(target, *operations):
    return run(json_patch(list(operations), 10_000)(target))


def test_a_merge_patch_merges_objects_replaces_the_rest_and_removes_nulls():
    patch = merge_patch({"a": {"x": None, "z": {"gone": None}}, "list": [3], "b": None, "c": {"d": 1}})
    target = {"a": {"x": 1, "y": 2}, "list": [1, 2], "b": 1, "c": 5}
    assert run(patch(target)) == {"a": {"y": 2, "z": {}}, "list": [3], "c": {"d": 1}}


def test_operations_apply_in_order_and_leave_the_patch_fit_for_another_try():
    patch = json_patch(
        [
            {"op": "add", "path": "/list", "value": []},
            {"op": "add", "path": "/list/-", "value": 1},
            {"op": "test", "path": "/list", "value": [1.0]},
            {"op": "copy", "from": "/list", "path": "/a~1b"},
            {"op": "move", "from": "/old", "path": "/new"},
        ],
        10_000,
    )
    assert run(patch({"old": 1})) == run(patch({"old": 1})) == {"list": [1], "a/b": [1], "new": 1}


@pytest.mark.parametrize(
    "operation",
    [
        {"op": "test", "path": "/one", "value": True},
        {"op": "test", "path": "/text/0", "value": "a"},
        {"op": "copy", "from": "/text/0", "path": "/x"},
        {"op": "copy", "from": "/list/-", "path": "/x"},
        {"op": "test", "path": "/list/-", "value": 1},
        {"op": "remove", "path": "/absent"},
        {"op": "replace", "path": "/list/3", "value": 1},
        {"op": "replace", "path": "/list/-", "value": 1},
        {"op": "replace", "path": "/absent", "value": 1},
        {"op": "add", "path": "/list/2", "value": 1},
        {"op": "add", "path": "/list/-1", "value": 1},
        {"op": "add", "path": "/one/x", "value": 1},
        {"op": "move", "from": "/list", "path": "/list/0"},
    ],
)
def test_an_operation_that_does_not_fit_is_a_conflict(operation):
    with pytest.raises(Conflict, match="Operation 0"):
        patched({"one": 1, "text": "abc", "list": [0]}, operation)


@pytest.mark.parametrize(
    "operation",
    [
        1,
        {},
        {"op": []},
        {"op": "add", "path": "/a"},
        {"op": "remove", "path": "a"},
        {"op": "move", "path": "/a"},
    ],
)
def test_a_malformed_operation_is_a_bad_request(operation):
    with pytest.raises(BadRequest, match="0"):
        patched({}, operation)


def test_copies_cannot_swell_a_document_past_the_limit():
    with pytest.raises(TooLarge):
        patched({"a": [1]}, *[{"op": "copy", "from": "/a", "path": "/a/-"}] * 60)


def test_a_copy_takes_no_call_for_each_of_its_values():
    patch = json_patch([{"op": "copy", "from": "/a", "path": "/b"}] * 100, 100_000)
    with metered() as cost:
        result = run(patch({"a": [[n] for n in range(2000)]}))
    assert result["b"] == result["a"]
    assert result["b"][0] is not result["a"][0]
    assert cost.calls < 100 * 500


def test_a_union_joins_objects_and_arrays_and_lets_the_winner_decide_the_rest():
    winner = {"tags": ["a", 1, {"x": 1, "y": 2}], "n": 1, "deep": {"w": 1}, "kind": [1]}
    other = {"tags": [{"y": 2, "x": 1}, "b", True, 1.0, "b"], "n": 2, "deep": {"o": 2}, "kind": 7, "new": 0}
    merged = {
        "tags": ["a", 1, {"x": 1, "y": 2}, "b", True],
        "n": 1,
        "deep": {"w": 1, "o": 2},
        "kind": [1],
        "new": 0,
    }
    assert repr(run(union(winner, [other]))) == repr(merged)
