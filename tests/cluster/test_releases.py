"""Waiting for every member to be upgraded."""

from types import SimpleNamespace

import pytest

from couchring.cluster.link import Hello
from couchring.cluster.releases import Releases
from couchring.cluster.tables import Member
from couchring.errors import Unavailable

NEW = {"protocol": 2, "release": "0.2.0"}


def releases(record, greeting, up):
    """As node a sees them, given what it has of node b."""
    members = {"a": Member("a", "", 0, "", "", ""), "b": Member("b", "", 0, "", "", "", **record)}
    catalog = SimpleNamespace(
        mirror=SimpleNamespace(epoch=1), members=lambda: members, get=lambda _table, name: members.get(name)
    )
    greetings = {} if greeting is None else {"b": Hello("b", "", b"", False, **greeting)}
    return Releases(catalog, SimpleNamespace(name="a", greetings=greetings, is_up=lambda _node: up))


@pytest.mark.parametrize(
    ("record", "greeting", "up"), [(NEW, NEW, True), ({}, NEW, True), (NEW, NEW, False), (NEW, None, False)]
)
def test_a_feature_starts_once_every_member_is_new(record, greeting, up):
    known = releases(record, greeting, up)
    known.require(2, "Search")
    assert known.older_than(2) == []
    assert known.older_than(1000) == ["a", "b"]


@pytest.mark.parametrize(
    ("record", "greeting", "up"), [({}, {}, True), (NEW, {}, True), (NEW, {}, False), ({}, None, False)]
)
def test_a_feature_waits_for_an_older_member_and_names_it(record, greeting, up):
    with pytest.raises(Unavailable, match=r"^Search has to wait .*: b \(0\.1\.0\)\.$") as refusal:
        releases(record, greeting, up).require(2, "Search")
    assert (refusal.value.status, refusal.value.error) == (503, "upgrade_required")
