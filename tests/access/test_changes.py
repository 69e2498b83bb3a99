"""What a member's feed brings when they gain or lose a document."""

import pytest

from tests.harness.checks import ok, refused
from tests.harness.users import add_user


class Follower:
    def __init__(self, team, server):
        login = add_user(server)
        ok(team.admin.put("_security", json={}))
        self.name, self.db, self._users, self.since = (
            login[0],
            team.admin.as_user(login),
            server.db("_users"),
            "0",
        )

    def set_roles(self, *roles):
        self._users.save(ok(self._users.get(f"org.couchdb.user%3A{self.name}")) | {"roles": roles})

    def pull(self, **params):
        """The ids, with a minus before those that are removed."""
        feed = ok(self.db.get("_changes", params={"since": self.since, "revocations": True} | params))
        self.since = feed["last_seq"]
        return sorted("-" * row.get("removed", False) + row["id"] for row in feed["results"])


@pytest.fixture
def ann(team, server):
    return Follower(team, server)


def share(team, doc_id, *audience):
    found = team.admin.get(doc_id)
    team.admin.save((found.json() if found.is_success else {"_id": doc_id}) | {"_access": audience})


def test_an_old_document_comes_with_the_next_pull_after_a_share_or_a_new_role(team, ann):
    share(team, "by-name")
    share(team, "by-role", "role:cook")
    share(team, "own", ann.name)
    assert ann.pull() == ["own"]
    share(team, "by-name", ann.name)
    ann.set_roles("cook")
    assert ann.pull() == ["by-name", "by-role"]
    assert ann.pull() == []


def test_a_loss_by_an_edit_or_with_a_role_has_one_row_and_only_if_asked_for(team, ann):
    ann.set_roles("cook")
    for doc_id, audience in {
        "edited": [ann.name],
        "role": ["role:cook"],
        "both": [ann.name, "role:cook"],
    }.items():
        share(team, doc_id, *audience)
    ann.pull()
    before = ann.since
    share(team, "edited")
    ann.set_roles()
    assert ann.pull(since=before, revocations=False) == []
    rows = ok(ann.db.get("_changes", params={"since": before, "revocations": True, "include_docs": True}))
    assert [row.keys() for row in rows["results"]] == [{"seq", "id", "removed"}] * 2
    assert ann.pull(since=before, filter="_doc_ids", doc_ids='["role", "both"]') == ["-role"]
    assert ann.pull(since=before, filter="_doc_ids", doc_ids='["edited"]') == ["-edited"]
    assert ann.pull(since=before) == ["-edited", "-role"]
    share(team, "edited", "someone")
    assert ann.pull() == []
    assert ann.pull(since=0) == ["-edited", "both"]


def test_no_row_names_what_a_role_had_only_before_or_after_the_user_held_it(team, ann):
    ann.pull()
    share(team, "before", "role:cook")
    share(team, "before")
    ann.set_roles("cook")
    assert ann.pull() == ann.pull(since=0) == []
    ann.set_roles()
    share(team, "after", "role:cook")
    assert ann.pull() == []


@pytest.mark.parametrize("rounds", [1, 20])
def test_no_row_names_what_a_role_had_both_before_and_after_but_not_meanwhile(team, ann, rounds):
    def take_turns(doc_id):
        for _ in range(rounds):
            share(team, doc_id, "role:cook")
            share(team, doc_id)

    take_turns("never-hers")
    share(team, "hers", "role:cook")
    ann.set_roles("cook")
    assert ann.pull() == ["hers"]
    ann.set_roles()
    share(team, "never-hers", "role:cook")
    take_turns("hers")
    assert ann.pull() == ["-hers"]


def test_what_a_user_wrote_through_a_role_is_reported_lost_though_no_feed_had_sent_it(ann):
    ann.pull()
    ann.set_roles("cook")
    ann.db.save({"_id": "pushed", "_access": ["role:cook"]})
    ann.set_roles()
    assert ann.pull() == ["-pushed"]


def test_a_purged_document_is_reported_lost(team, ann):
    share(team, "a", ann.name)
    ann.pull()
    ok(team.admin.post("_purge", json={"a": [team.admin.revisions()["a"]]}))
    assert ann.pull() == ["-a"]


def test_a_token_that_is_not_the_users_own_reads_from_the_start(team, ann):
    share(team, "a", ann.name)
    for token in (ok(team.admin.get(""))["update_seq"], ok(team.other.get(""))["update_seq"]):
        assert ann.pull(since=token) == ["a"]
    assert ann.pull(since=ok(ann.db.get(""))["update_seq"]) == ann.pull(since="now") == []
    assert len(ok(team.admin.get("_changes", params={"since": ann.since}))["results"]) == 1
    refused(ann.db.get("_changes", params={"since": "nonsense"}), 400)
