import pytest

from tests.harness import ok, refused

OWNED = """function (doc, old, user, security) {
    if (doc.echo) throw {forbidden: {doc: doc, old: old, user: user}};
    if (old && old.locked) throw {unauthorized: 'locked'};
    if (doc.bad || doc._id == 'bad') throw {forbidden: 'bad'};
    if (doc._attachments && doc._attachments.bad) throw {forbidden: 'bad'};
}"""


def guard(db, source=OWNED, name="guard"):
    return db.save({"_id": f"_design/{name}", "validate_doc_update": source})


def bulk(db, *docs, **options):
    return ok(db.post("_bulk_docs", json={"docs": docs, **options}), 201)


def test_every_way_to_write_is_validated(any_db):
    db = any_db
    guard(db)
    db.save({"_id": "_design/d", "updates": {"u": "() => [{_id: 'u', bad: true}, 'no']"}})
    locked, plain = db.save({"_id": "locked", "locked": True}), db.save({"_id": "plain"})
    for response in (
        db.put("a", json={"bad": True}),
        db.post("", json={"bad": True}),
        db.put("a", params={"new_edits": "false"}, json={"_rev": "1-a", "bad": True}),
        db.put("plain/bad", params={"rev": plain}, content=b"data"),
        db.request("COPY", "plain", headers={"Destination": "bad"}),
        db.post("_design/d/_update/u"),
    ):
        assert refused(response, 403, "forbidden") == "bad"
    assert refused(db.delete("locked", params={"rev": locked}), 401, "unauthorized") == "locked"
    assert sorted(db.revisions()) == ["_design/d", "_design/guard", "locked", "plain"]
    ok(db.put("_local/a", json={"bad": True}))
    ok(db.put("_design/other", json={"bad": True}))


def test_a_large_batch_is_judged_one_by_one_by_every_function(any_db):
    guard(any_db, "(doc) => { if (doc.n % 2 == 0) throw {forbidden: 'even'} }", "a")
    guard(any_db, "(doc) => { if (doc.n % 3 == 0) throw {forbidden: 'triple'} }", "b")
    results = bulk(any_db, *({"_id": str(n), "n": n} for n in range(600)))
    assert [row.get("reason") for row in results] == ["even", None, "even", "triple", "even", None] * 100
    assert ok(any_db.get(""))["doc_count"] == 202


def test_what_the_function_is_given(db):
    guard(db)
    rev = db.save({"_id": "a", "n": 1, "_attachments": {"f": {"content_type": "a/b", "data": "YWJj"}}})
    stored = ok(db.get("a", params={"revs": "true"}))
    lie = {"f": {"stub": True, "content_type": "x/y", "length": 0}}
    seen = refused(db.put("a", json={"_rev": rev, "echo": True, "_attachments": lie}), 403)
    assert seen["old"] == stored
    assert seen["doc"] == {key: value for key, value in stored.items() if key != "n"} | {"echo": True}
    assert seen["user"] == {"db": db.name, "name": "admin", "roles": ["_admin"]}
    ok(db.delete("a", params={"rev": rev}))
    assert refused(db.put("a", json={"echo": True}), 403)["old"] is None


def test_the_old_document_has_a_bounded_history(db):
    guard(db)
    ids = [f"r{n}" for n in range(50, 0, -1)]
    assert bulk(db, {"_id": "a", "_revisions": {"start": 50, "ids": ids}}, new_edits=False) == []
    old = refused(db.put("a", json={"_rev": "50-r50", "echo": True}), 403)["old"]
    assert old["_revisions"] == {"start": 50, "ids": ids[:20]}


def test_a_replicated_write_is_judged_against_its_nearest_stored_ancestor(any_db):
    assert bulk(any_db, {"_id": "a", "_rev": "1-a", "locked": True, "bad": True}, new_edits=False) == []
    guard(any_db)
    later = {"_id": "a", "_revisions": {"start": 3, "ids": ["c", "b", "a"]}}
    held, unrelated = {"_id": "a", "_rev": "1-a", "bad": True}, {"_id": "a", "_rev": "1-0"}
    assert bulk(any_db, later, held, unrelated, new_edits=False) == [
        {"id": "a", "rev": "3-c", "error": "unauthorized", "reason": "locked"}
    ]
    assert ok(any_db.get("a", params={"conflicts": "true"}))["_conflicts"] == ["1-0"]


def test_a_conflict_comes_before_a_refusal(db):
    guard(db)
    first = db.save({"_id": "a"})
    db.save({"_id": "a", "_rev": first})
    for rev in ({}, {"_rev": first}, {"_rev": "7-a"}):
        refused(db.put("a", json={"bad": True, **rev}), 409, "conflict")


def test_an_edit_cannot_pass_as_new_by_riding_behind_its_parent(db):
    guard(db)
    foreseen = db.save({"_id": "twin", "locked": True})
    created, edited = bulk(db, {"_id": "a", "locked": True}, {"_id": "a", "_rev": foreseen})
    assert (created["rev"], edited["error"]) == (foreseen, "conflict")


def test_a_function_is_in_force_on_every_node_as_soon_as_it_is_saved(cluster, cluster_db):
    dbs = [cluster_db.via(node) for node in cluster]
    design = {"_id": "_design/guard"}
    for turn in range(9):
        design["validate_doc_update"] = f"() => {{ throw {{forbidden: {turn}}} }}"
        design["_rev"] = dbs[turn % 3].save(design)
        assert [refused(db.post("", json={}), 403) for db in dbs] == [turn] * 3
    ok(dbs[0].delete("_design/guard", params={"rev": design["_rev"]}))
    assert all(db.save({}) for db in dbs)


@pytest.mark.parametrize(
    ("fields", "method", "path"),
    [
        ({"validate_doc_update": "function ("}, "PUT", "b"),
        ({"validate_doc_update": {"newDoc.type": "a selector, but the language is JavaScript"}}, "PUT", "b"),
        ({"language": "query", "validate_doc_update": {"newDoc": {"$odd": 1}}}, "PUT", "b"),
        ({"rewrites": "42"}, "GET", "_design/d/_rewrite/x"),
        ({"filters": {"f": "(("}}, "GET", "_changes?filter=d/f"),
        ({"lists": {"f": "(("}}, "GET", "_design/d/_list/f/_all_docs"),
        ({"shows": {"f": "(("}}, "GET", "_design/d/_show/f/absent"),
        ({"updates": {"f": "(("}}, "POST", "_design/d/_update/f"),
    ],
)
def test_a_function_that_does_not_compile_is_saved_and_fails_when_called(db, fields, method, path):
    db.save({"_id": "a"})
    rev = db.save({"_id": "_design/d", **fields})
    refused(db.request(method, path, json={}), 500, "compilation_error")
    ok(db.delete("_design/d", params={"rev": rev}))
    db.save({"_id": "b"})


def test_a_selector_validates_the_new_and_the_old_document(any_db):
    db = any_db
    editable = {"$or": [{"oldDoc": None}, {"oldDoc.locked": {"$exists": False}}]}
    typed = {"$or": [{"newDoc._deleted": True}, {"newDoc": {"type": {"$regex": "^order$"}}}]}
    db.save({"_id": "_design/a", "language": "query", "validate_doc_update": {"$and": [editable, typed]}})
    guard(db)
    assert refused(db.put("a", json={}), 403, "forbidden") == "document is not valid"
    order = {"type": "order"}
    results = bulk(db, order | {"locked": True}, {"type": "other"}, order | {"bad": True}, order)
    assert [each.get("reason") for each in results] == [None, "document is not valid", "bad", None]
    locked, _, _, plain = results
    refused(db.delete(locked["id"], params={"rev": locked["rev"]}), 403)
    ok(db.delete(plain["id"], params={"rev": plain["rev"]}))
    assert bulk(db, {"_id": "r", "_rev": "1-a"}, new_edits=False)[0]["error"] == "forbidden"


def test_a_function_in_another_language_stops_writes_rather_than_letting_them_through(db):
    db.save({"_id": "_design/d", "language": "erlang", "validate_doc_update": "fun(_, _, _, _) -> 1 end."})
    assert refused(db.put("a", json={}), 400, "unknown_query_language") == "erlang"


def test_a_runaway_fails_its_own_write_only(lab):
    node = lab.server({"couchdb": {"os_process_timeout": 200}})
    db = node.create_db()
    guard(db, "(doc) => { while (doc.spin); }")
    assert "timed out" in refused(db.put("a", json={"spin": True}), 500, "os_process_error")
    ok(db.put("a", json={}), 201)


def test_a_member_is_known_to_the_function_and_cannot_remove_it(server, db):
    ok(db.put("_security", json={"members": {"roles": ["writer"]}, "editor": "val-bo"}))
    rev = guard(
        db, "(doc, old, user, security) => { if (user.name != security.editor) throw {forbidden: user} }"
    )
    server.http.put("/_users")
    for name in ("val-al", "val-bo"):
        user = {"type": "user", "name": name, "password": "secret", "roles": ["writer"]}
        ok(server.http.put(f"/_users/org.couchdb.user:{name}", json=user))
    al, bo = db.as_user(("val-al", "secret")), db.as_user(("val-bo", "secret"))
    assert refused(al.post("", json={}), 403) == {"db": db.name, "name": "val-al", "roles": ["writer"]}
    ok(bo.post("", json={}), 201)
    refused(bo.delete("_design/guard", params={"rev": rev}), 403)
    db.save({"_id": "_design/d", "rewrites": "() => '../../../_node/_local/_config'"})
    refused(bo.get("_design/d/_rewrite"), 401)
