import pytest

from couchring.errors import BadRequest
from couchring.mango.bookmark import Bookmark
from couchring.mango.fields import parse_fields, project
from couchring.mango.request import parse_find
from couchring.mango.selector import parse_selector, to_json


def nested(depth):
    return {"a": 1} if depth == 0 else {"$and": [nested(depth - 1)]}


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ({"selector": []}, "invalid_selector_json"),
        ({"selector": {"$gt": 2}}, "invalid_selector"),
        ({"selector": nested(100)}, "invalid_selector"),
        ({"selector": {"a": {"$in": [0] * 30_000}}}, "invalid_selector"),
        ({"selector": {"a": [[0] * 200] * 200}}, "invalid_selector"),
        ({"selector": {"$or": [{"a": 0}] * 6000}}, "invalid_selector"),
        ({"selector": {"a": {"": 1}}}, "invalid_field_name"),
        ({"selector": {"a": {"$nothing": 1}}}, "invalid_operator"),
        ({"selector": {"a": {"$beginsWith": 1}}}, "invalid_operator"),
        ({"selector": {"$where": "x"}}, "not_supported"),
        ({"selector": {"$text": ["x"]}}, "bad_arg"),
        ({"selector": {"a": {"$elemMatch": {"$text": "x"}}}}, "bad_field"),
        ({"selector": {"$or": {}}}, "bad_arg"),
        ({"selector": {"a": {"$size": True}}}, "bad_arg"),
        ({"selector": {"a": {"$size": -1}}}, "bad_arg"),
        ({"selector": {"a": {"$mod": [0, 1]}}}, "bad_arg"),
        ({"selector": {"a": {"$mod": [2.0, 1]}}}, "bad_arg"),
        ({"limit": -1}, "invalid_non_neg_integer"),
        ({"skip": True}, "invalid_non_neg_integer"),
        ({"r": 0}, "invalid_pos_integer"),
        ({"conflicts": None}, "invalid_boolean"),
        ({"stale": 0}, "invalid_value"),
        ({"sort": "a"}, "invalid_sort_json"),
        ({"sort": [{"a": "up"}]}, "invalid_sort_field"),
        ({"sort": ["a", {"b": "desc"}]}, "unsupported_mixed_sort"),
        ({"fields": "a"}, "invalid_fields"),
        ({"fields": [1]}, "invalid_field"),
        ({"use_index": "a/b/c"}, "invalid_index_name"),
        ({"bookmark": "bad-bookmark"}, "invalid_bookmark"),
        ({"bookmark": "\u00e9"}, "invalid_bookmark"),
        ({"bookmark": str(Bookmark(1, b"key"))[:-1]}, "invalid_bookmark"),
        ({"bookmark": [1]}, "invalid_bookmark"),
        ({"sort_paths": []}, "invalid_key"),
    ],
)
def test_refusals(body, error):
    with pytest.raises(BadRequest) as caught:
        parse_find({"selector": {}} | body, 25)
    assert caught.value.error == error


def test_a_bookmark_comes_back_as_it_went_out():
    for key in (b"a", b"ab", b"abc", bytes(range(256))):
        assert parse_find({"selector": {}, "bookmark": str(Bookmark(7, key))}, 25).bookmark == Bookmark(
            7, key
        )
    assert parse_find({"selector": {}, "bookmark": "nil"}, 25).bookmark is None


def test_normal_form():
    source = {
        "a": {"b": 1},
        "$nor": [{"c": {"$lt": 2}}, {"d": {"$size": 1}}],
        "e": {"$elemMatch": {"$gt": 0}},
    }
    assert to_json(parse_selector(source)) == {
        "$and": [
            {"a.b": {"$eq": 1}},
            {"$and": [{"c": {"$gte": 2}}, {"d": {"$not": {"$size": 1}}}]},
            {"e": {"$elemMatch": {"": {"$gt": 0}}}},
        ]
    }


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        (["a.b", "missing", "n.x"], {"a": {"b": 1}}),
        (["list.1"], {"list": {"1": 6}}),
        (["a.b", "a"], {"a": {"b": 1, "c": 2}}),
        (["list", "list.1"], {"list": [5, 6]}),
        (["x\\.y"], {"x.y": None}),
    ],
)
def test_projection(fields, expected):
    assert (
        project({"a": {"b": 1, "c": 2}, "list": [5, 6], "n": 1, "x.y": None}, parse_fields(fields))
        == expected
    )
