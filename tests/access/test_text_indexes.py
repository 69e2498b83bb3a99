"""A member's queries of a Mango text index."""

from tests.harness import ok
from tests.query.test_find_text import add_index, ids


def test_words_are_found_only_in_a_members_own_documents(team):
    team.owner.save({"_id": "mine", "_access": [team.owners_name], "about": "whale", "n": 2})
    team.other.save({"_id": "theirs", "_access": [team.others_name], "about": "whale", "n": 1})
    add_index(team.admin, ddoc="words")
    assert ids(team.admin, {"$text": "whale"}) == ["mine", "theirs"]
    for options in ({}, {"r": 2}, {"sort": ["n:number"]}, {"update": False}):
        assert ids(team.owner, {"$text": "whale"}, **options) == ["mine"]
    assert ids(team.owner, {"$not": {"$text": "ship"}}) == ["mine"]
    assert ids(team.holder, {"n": {"$gt": 0}}, use_index="words") == []
    counted = ok(
        team.other.post("_aggregate", json={"selector": {"$text": "whale"}, "execution_stats": True})
    )
    assert counted["rows"][0]["values"] == {"count": 1}
    assert counted["execution_stats"]["total_keys_examined"] == 1
