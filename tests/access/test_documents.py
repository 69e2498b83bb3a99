"""Who may read and write a document, and what the database says of itself."""

import pytest

from tests.harness.checks import ok, refused
from tests.harness.users import add_user


def replicate(db, *docs):
    """The errors, by id."""
    answer = ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}))
    return {row["id"]: row["error"] for row in answer}


def test_the_mode_shows_in_the_info_and_only_where_it_was_asked_for(team, db, server):
    info = ok(team.owner.get(""))
    assert (info["access"], info["props"]) == (True, {"access": True})
    assert "access" not in ok(db.get(""))
    refused(server.http.put(db.path, params={"access": "true"}), 412)
    refused(server.http.put("/maybe", params={"access": "maybe"}), 400)
    assert "system database" in refused(server.http.put("/_global_changes", params={"access": "true"}), 400)


def test_another_database_only_stores_the_field(db, server):
    ok(db.put("_security", json={}))
    db.save({"_id": "a", "_access": ["someone"]})
    assert ok(db.as_user(add_user(server)).get("a"))["_access"] == ["someone"]


def test_a_document_that_names_nobody_is_for_the_admins_of_the_server_and_the_database(team):
    team.admin.save({"_id": "a"})
    assert refused(team.owner.get("a"), 404) == refused(team.owner.get("never-made"), 404)
    assert "must name you" in refused(team.owner.put("b", json={}), 403)
    ok(team.admin.put("_security", json={"admins": {"names": [team.owners_name]}}))
    ok(team.owner.get("a"))


@pytest.mark.parametrize("audience", ["ann", None, [1], [""], {"ann": True}, ["a"] * 1001, ["a" * 513]])
def test_a_malformed_audience_is_refused(team, audience):
    assert "must be an array" in refused(team.admin.put("a", json={"_access": audience}), 400)
    assert replicate(team.admin, {"_id": "a", "_rev": "1-a", "_access": audience}) == {"a": "forbidden"}


def test_a_member_writes_only_what_names_them_before_and_after(team):
    mine, theirs = {"_access": [team.owners_name]}, {"_access": [team.others_name]}
    rev = team.owner.save(mine | {"_id": "a"})
    refused(team.owner.put("a", json=theirs | {"_rev": rev}), 403)
    for doc in (theirs, theirs | {"_rev": rev}, {"_rev": rev, "_deleted": True}):
        refused(team.other.put("a", json=doc), 403)
    assert replicate(team.other, theirs | {"_id": "a", "_rev": "9-z"}) == {"a": "forbidden"}
    assert replicate(team.other, mine | {"_id": "b", "_rev": "1-z"}) == {"b": "forbidden"}
    refused(team.owner.put("_design/a", json=mine), 403)
    assert team.admin.revisions() == {"a": rev}


def test_validation_narrows_what_a_member_may_write(team):
    rule = "function (doc) { if (doc._access && doc._access.length > 1) throw {forbidden: 'no sharing'}; }"
    team.admin.save({"_id": "_design/rules", "validate_doc_update": rule})
    team.owner.save({"_access": [team.owners_name]})
    assert refused(team.owner.post("", json={"_access": [team.owners_name, "role:a"]}), 403) == "no sharing"


def test_no_branch_gets_round_what_validation_says_of_the_winner(team):
    rule = """function (doc, old, user) {
        if ((old || doc).writers.indexOf(user.name) < 0) throw {forbidden: 'read only'};
    }"""
    owner, other = team.owners_name, team.others_name
    doc = {"_id": "a", "_access": [owner, other]}
    first = team.owner.save(doc | {"writers": [owner, other]})
    second = team.owner.save(doc | {"_rev": first, "writers": [owner]})
    replicate(team.admin, doc | {"_rev": "1-loser", "writers": [other]})
    team.admin.save({"_id": "_design/rules", "validate_doc_update": rule})
    before, seized = team.admin.revisions(), {"_id": "a", "_access": [other], "writers": [other]}
    for start, ids in ((9, ["z"]), (1, ["0"]), (3, ["z", "y", first[2:]]), (3, ["z", "y", "loser"])):
        branch = seized | {"_revisions": {"start": start, "ids": ids}}
        assert replicate(team.other, branch) == {"a": "forbidden"}
    assert refused(team.other.put("a", json=seized | {"_rev": "1-loser"}), 403) == "read only"
    # A tombstone that stands alone harms nothing, unless it is sent again with the winner as its parent.
    for ids, errors in ((["x"], {}), (["x", second[2:]], {"a": "forbidden"})):
        tombstone = seized | {"_deleted": True, "_revisions": {"start": 3, "ids": ids}}
        assert replicate(team.other, tombstone) == errors
    assert team.admin.revisions() == before

    # Those whom the rule allows can still close a conflict, and make one.
    ok(team.other.delete("a", params={"rev": "1-loser"}))
    for history in ({"start": 2, "ids": ["z", first[2:]]}, {"start": 9, "ids": ["z"]}):
        assert replicate(team.owner, doc | {"_revisions": history, "writers": [owner]}) == {}


def test_a_tombstone_keeps_the_audience_of_what_it_deleted(team):
    both = {"_access": [team.owners_name, "role:staff"]}
    revs = team.owner.save_all([both | {"_id": each} for each in "abc"])
    ok(team.owner.delete("a", params={"rev": revs["a"]}))
    ok(team.owner.put("b", json={"_rev": revs["b"], "_deleted": True, "_access": [team.others_name]}))
    # A device that edits and then deletes sends only the tombstone.
    history = {"start": 3, "ids": ["z", "y", revs["c"][2:]]}
    assert replicate(team.owner, {"_id": "c", "_revisions": history, "_deleted": True}) == {}
    rows = ok(team.holder.get("_changes"))["results"]
    assert sorted((row["id"], row["deleted"]) for row in rows) == [(each, True) for each in "abc"]
    assert ok(team.other.get("_changes"))["results"] == []
    refused(team.other.put("a", json={"_access": [team.others_name]}), 403)


def test_a_stub_does_not_borrow_an_attachment_from_a_hidden_revision(team):
    file = {"file": {"content_type": "text/plain", "data": "c2VjcmV0"}}
    first = team.owner.save({"_id": "a", "_access": [team.owners_name], "_attachments": file})
    team.owner.save({"_id": "a", "_rev": first, "_access": [team.owners_name, team.others_name]})
    branch = {"_id": "a", "_revisions": {"start": 2, "ids": ["z", first[2:]]}, "_access": [team.others_name]}
    stubbed = branch | {"_attachments": {"file": {"stub": True}}}
    refused(team.other.put("a", params={"new_edits": "false"}, json=stubbed), 412, "missing_stub")

    # Nor does the answer to a batch tell which attachments a hidden document has.
    hidden = team.owner.save({"_id": "c", "_access": [team.owners_name], "_attachments": file})
    branch |= {"_id": "c", "_revisions": {"start": 2, "ids": ["z", hidden[2:]]}}
    for name in ("file", "no-such-file"):
        docs = [branch | {"_attachments": {name: {"stub": True}}}, {"_id": "b", "_rev": "1-a"}]
        refused(team.other.post("_bulk_docs", json={"docs": docs, "new_edits": False}), 412, "missing_stub")


def test_a_member_resolves_the_conflicts_that_they_see(team):
    mine = {"_id": "a", "_access": [team.owners_name]}
    replicate(team.admin, mine | {"_rev": "1-c"}, mine | {"_rev": "1-b"}, {"_id": "a", "_rev": "1-a"})
    assert ok(team.owner.post("_revs_diff", json={"a": ["1-a", "1-b"]})) == {"a": {"missing": ["1-a"]}}
    ok(team.owner.post("a/_resolve", json={"revs": ["1-b", "1-c"], "merge": "union"}))
    assert "_conflicts" not in ok(team.owner.get("a", params={"conflicts": True}))
    assert ok(team.admin.get("a", params={"conflicts": True}))["_conflicts"] == ["1-a"]


def test_local_documents_are_apart_for_each_user(team):
    for who in ("owner", "other"):
        ok(getattr(team, who).put("_local/mark", json={"who": who}))
    assert ok(team.owner.get("_local/mark"))["who"] == "owner"
    rows = ok(team.other.get("_local_docs", params={"include_docs": True}))["rows"]
    assert [(row["id"], row["doc"]["who"]) for row in rows] == [("_local/mark", "other")]
    refused(team.holder.get("_local/mark"), 404)
    refused(team.holder.get(f"_local/_user%2F{team.owners_name}%2Fmark"), 404)
    assert ok(team.admin.get(f"_local/_user%2F{team.owners_name}%2Fmark"))["who"] == "owner"


def test_counts_are_of_what_the_user_may_see(team):
    index = "function (doc) { index('kind', doc.kind, {facet: true}); }"
    team.admin.save({"_id": "_design/a", "indexes": {"kinds": {"index": index}}})
    index_id = ok(team.admin.post("_index", json={"index": {"fields": ["kind"]}}))["id"]
    audiences = [["role:staff"], [team.owners_name], [team.owners_name, "role:staff"], []]
    team.admin.save_all({"_id": f"{n}", "_access": audiences[n % 4], "kind": "pear"} for n in range(8))
    assert ok(team.owner.get(""))["doc_count"] == 4
    listing = ok(team.owner.get("_all_docs", params={"startkey": '"3"'}))
    assert (listing["total_rows"], listing["offset"], len(listing["rows"])) == (4, 2, 2)
    assert ok(team.owner.get("_changes", params={"limit": 1}))["pending"] == 3
    for more in ({}, {"sort": ["kind"]}, {"allow_fallback": False}):
        found = ok(
            team.owner.post("_find", json={"selector": {"kind": "pear"}, "execution_stats": True} | more)
        )
        assert (len(found["docs"]), found["execution_stats"]["total_keys_examined"]) == (4, 4)
    for more in ({}, {"use_index": index_id}):
        counted = ok(team.owner.post("_aggregate", json={"selector": {"kind": "pear"}} | more))
        assert [row["values"]["count"] for row in counted["rows"]] == [4]
    hits = ok(team.holder.get("_design/a/_search/kinds", params={"q": "kind:pear", "counts": '["kind"]'}))
    assert (hits["total_rows"], hits["counts"]) == (4, {"kind": {"pear": 4}})
    assert ok(team.other.get("_design/a/_search/kinds", params={"q": "*:*"}))["total_rows"] == 0


def test_an_admin_asks_what_a_user_sees(team):
    team.admin.save_all(
        [{"_id": "own", "_access": [team.owners_name]}, {"_id": "all", "_access": ["role:staff"]}]
    )

    def listed(path="_all_docs", member="rows", **params):
        return [row["id"] for row in ok(team.admin.get(path, params=params))[member]]

    assert (
        listed(as_user=team.owners_name) == listed("_changes", "results", as_user=team.owners_name) == ["own"]
    )
    assert listed(as_user=team.holders_name) == ["all"]
    assert listed(as_user=team.others_name) == []
    assert listed(as_user=team.owners_name, as_roles='["staff"]') == ["all", "own"]
    as_owner = {"as_user": team.owners_name}
    assert len(ok(team.admin.post("_find", params=as_owner, json={"selector": {}}))["docs"]) == 1
    refused(team.admin.get("all", params=as_owner), 404)
    refused(team.admin.get("_index", params=as_owner), 403)
    refused(team.admin.get("", params={"as_user": "stranger", "as_roles": "[]"}), 403)
    assert "no such user" in refused(team.admin.get("", params={"as_user": "stranger"}), 400)
    assert "JSON array" in refused(team.admin.get("", params=as_owner | {"as_roles": "1"}), 400)
    assert "that read" in refused(team.admin.put("new", params=as_owner, json={}), 400)
    refused(team.other.get("own", params=as_owner), 401)


def test_a_members_replication_job_copies_only_their_documents(team, logins, server, db):
    team.admin.save_all([{"_id": "own", "_access": [team.owners_name]}, {"_id": "not"}])
    ok(db.put("_security", json={}))
    source = {
        "url": team.admin.url,
        "auth": {"basic": dict(zip(("username", "password"), logins[0], strict=True))},
    }
    ok(server.client(logins[0]).post("/_replicate", json={"source": source, "target": db.url}))
    assert db.revisions().keys() == {"own"}
