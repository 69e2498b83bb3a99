"""Databases, documents, attachments, conflicts and queries."""

import json
import random
from base64 import b64encode
from urllib.parse import quote

from playwright.sync_api import expect

from tests.harness import ADMIN, ok, refused

MARKUP = "<b>bold</b> <img src=none> &amp;"
BIG = 123456789012345678901234567890


def test_a_database_is_made_measured_deleted_restored_and_erased(ui, server):
    ui.open("databases")
    ui.ask("New database")
    ui.field("Name").fill("Wrong")
    ui.button("Create").click()
    expect(ui.alert).to_contain_text("lowercase")
    ui.field("Name").fill("_users")
    ui.button("Create").click()
    expect(ui.alert).to_have_text("A database of that name exists already. Choose another name.")
    ui.field("Name").fill("shop/a+b")
    ui.field("Shards (Q)").fill("3")
    ui.confirm("Create")
    expect(ui.page.get_by_text("3 shards × 1 copy")).to_be_visible()

    db = server.db("shop/a+b")
    db.save(
        {
            "_id": "a",
            "_attachments": {"file": {"data": b64encode(random.Random(1).randbytes(1 << 21)).decode()}},
        }
    )
    recovery = "/_node/_local/_config/couchdb/enable_database_recovery"
    ok(server.http.put(recovery, json="true"))
    ui.follow("Settings")
    ui.follow("Disk use")
    expect(ui.column("Disk use", 4)).to_contain_text("MiB")
    ui.page.go_back()
    ui.ask("Delete…")
    expect(ui.dialog).to_contain_text("you can restore it")
    ui.field("Type its name to confirm").fill("shop")
    ui.button("Delete").click()
    expect(ui.alert).to_have_text("That is not its name.")
    ui.field("Type its name to confirm").fill(db.name)
    ui.confirm("Delete")
    refused(db.get(""), 404)

    ok(server.http.delete(recovery))
    ui.follow("Deleted")
    ui.ask(f"Restore {db.name}")
    ui.field("Name").fill("_users")
    ui.button("Restore").click()
    expect(ui.alert).to_have_text("That name is in use. Choose another, or merge.")
    ui.field("Name").fill(db.name)
    ui.confirm("Restore")
    expect(ui.column("All documents", 1)).to_have_text(["a"])
    ui.follow("Settings")
    ui.ask("Delete…")
    expect(ui.dialog).to_contain_text("This cannot be undone.")
    ok(server.http.put(recovery, json="true"))
    db.drop()
    ok(server.http.delete(recovery))
    ui.confirm("Cancel")
    ui.open("deleted")
    ui.ask(f"Erase {db.name}")
    ui.confirm("Erase")
    expect(ui.card("Deleted databases")).to_contain_text("No deleted database is kept.")


def test_an_edit_changes_only_what_was_typed_and_markup_stays_text(ui, db):
    doc_id = MARKUP + " a/b+c?#%"
    fields = {"z": BIG, "10": 2**53 + 1, "2": 1.0, "o": {"__proto__": []}, MARKUP: "é\n😀", "state": "old"}
    db.save({"_id": doc_id, **fields})
    ui.open("documents", db=db.name)
    expect(ui.column("All documents", 3)).to_have_text(json.dumps(fields, ensure_ascii=False))
    assert ui.page.locator("main :is(b, img)").count() == 0
    ui.follow(doc_id)
    expect(ui.title).to_have_text(doc_id)
    assert ui.page.locator("main :is(b, img)").count() == 0
    text = ui.field("Document")
    text.fill(text.input_value().replace('"old"', f"{-BIG}"))
    text.press("Control+Enter")
    expect(ui.page.get_by_text("Revision 2-")).to_be_visible()
    saved = ok(db.get(quote(doc_id, safe="")))
    assert json.dumps(saved) == json.dumps({"_id": doc_id, "_rev": saved["_rev"], **fields, "state": -BIG})


def test_a_refused_save_keeps_the_text(ui, db):
    rev = db.save({"_id": "a"})
    ui.open("document", db=db.name, id="a")
    text = ui.field("Document")
    db.save({"_id": "a", "_rev": rev, "by": "another"})
    for typed, complaint in (
        ('{\n  "a": 1,\n}', "Line 3, column 1: expected a name in double quotes."),
        ("[]", "expected an object"),
        ('{"_id": "b"}', "_id cannot be changed"),
        ('{"_deleted": true}', "press Delete"),
        ('{"by": "me"}', "Someone else has changed this document"),
    ):
        text.fill(typed)
        ui.button("Save").click()
        expect(ui.alert).to_contain_text(complaint)
    assert ui.decline(lambda: ui.follow("Databases")) == "Leave without saving your changes?"
    expect(text).to_have_value('{"by": "me"}')
    assert ok(db.get("a"))["by"] == "another"


def test_attachments_come_and_go_around_an_unsaved_edit(ui, db):
    db.save({"_id": "a", "_attachments": {"old.txt": {"data": "aGk="}}})
    content = bytes(range(256))
    ui.open("document", db=db.name, id="a")
    ui.field("Document").fill('{"edited": true}')
    with ui.page.expect_file_chooser() as chooser:
        ui.button("Upload…").click()
    chooser.value.set_files({"name": "a+b #1.png", "mimeType": "image/png", "buffer": content})
    with ui.page.expect_download() as download:
        ui.follow("a+b #1.png")
    assert download.value.path().read_bytes() == content
    ui.ask("Remove old.txt")
    ui.confirm("Remove")
    ui.button("Save").click()
    expect(ui.page.get_by_text("Revision 4-")).to_be_visible()
    saved = ok(db.get("a"))
    assert saved["edited"] is True
    assert {name: stub["content_type"] for name, stub in saved["_attachments"].items()} == {
        "a+b #1.png": "image/png"
    }
    ui.ask("Delete…")
    ui.confirm("Delete")
    assert refused(db.get("a"), 404) == "deleted"


def test_removing_an_attachment_named_dot_does_not_delete_its_document(ui, db):
    rev = db.save({"_id": "a", "_attachments": {".": {"data": "aGk="}}})
    ui.open("document", db=db.name, id="a")
    ui.ask("Remove .")
    ui.button("Remove").click()
    expect(ui.alert).to_contain_text("cannot put the name")
    assert db.revisions() == {"a": rev}


def test_a_conflict_is_resolved_field_by_field(ui, db):
    winner = {"_rev": "1-b", "same": {"x": 1, "y": 2}, "count": BIG, "note": MARKUP, "extra": 1}
    loser = {"_rev": "1-a", "same": {"y": 2, "x": 1}, "count": BIG + 1, "note": "plain"}
    loser["_attachments"] = {"file": {"data": "aGk="}}
    docs = [{"_id": "a", **each} for each in (winner, loser)]
    ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}))
    ui.open("conflicts", db=db.name)
    ui.follow("Resolve a")
    expect(ui.page.get_by_text("2 revisions in conflict, with 4 differences.")).to_be_visible()
    result = ui.field("Result")
    result.fill(result.input_value().replace('"_id"', '"typed": 1, "_id"'))
    ui.button("Take all from 1-a").click()
    ui.field("note from 1-b").check()
    assert ui.page.locator("main :is(b, img)").count() == 0
    ui.button("Resolve").click()
    expect(ui.card("Documents in conflict")).to_contain_text("No document has a conflict.")
    saved = ok(db.get("a", params={"conflicts": True}))
    del saved["_rev"], saved["_attachments"]
    assert saved == {"_id": "a", "typed": 1, "same": {"x": 1, "y": 2}, "count": BIG + 1, "note": MARKUP}
    assert db.get("a/file").content == b"hi"


def test_mango_queries_and_indexes(ui, db):
    db.save_all({"_id": f"d{number}", "n": number} for number in range(6))
    ui.open("find", db=db.name)
    ui.field("Query").fill('{"selector": {"n": {"$wrong": 1}}}')
    ui.button("Run").click()
    expect(ui.alert).to_contain_text("$wrong")
    ui.ask("New index")
    ui.field("Index").fill('{"index": {"fields": ["n"]}, "name": "by-n"}')
    ui.confirm("Create")
    ui.field("Query").fill('{"selector": {"n": {"$gt": 0}}, "sort": [{"n": "desc"}], "skip": 1, "limit": 3}')
    ui.button("Run").click()
    expect(ui.column("Results", 1)).to_have_text(["d4", "d3", "d2"])
    ui.button("Next").click()
    expect(ui.column("Results", 1)).to_have_text(["d1"])
    ui.button("Explain").click()
    expect(ui.card("Results")).to_contain_text('"name": "by-n"')
    ui.ask("Delete by-n")
    ui.confirm("Delete")
    expect(ui.column("Indexes", 1)).to_have_text(["_all_docs"])


def test_a_replication_is_started_watched_and_deleted(ui, server, db):
    db.save_all({} for _ in range(3))
    target = server.db(db.name + "-copy")
    ui.open("replications")
    ui.ask("New replication")
    ui.field("Name").fill("backup")
    ui.field("Source URL").fill(db.admin_url)
    ui.field("Target URL").fill(target.url)
    ui.field("Target user").fill(ADMIN[0])
    ui.field("Target password").fill(ADMIN[1])
    ui.field("Continuous").check()
    ui.confirm("Start")
    expect(ui.rows("All replications")).to_contain_text("3 documents written")
    assert ADMIN[1] not in ui.page.content()
    assert target.revisions() == db.revisions()
    ui.follow("Tasks")
    expect(ui.rows("Running").filter(has_text=target.url)).to_contain_text("3 documents written")
    ui.follow("Replications")
    ui.ask("Delete backup")
    ui.confirm("Delete")
    expect(ui.card("All replications")).to_contain_text("No replications.")
    target.drop()


def test_the_json_reader_accepts_what_the_browsers_own_does(ui):
    dice = random.Random(1)
    sample = '{"a": [0, -1.5e+3, true, null, {}], "b\\u00e9\\n": {"": "x", "c": [[], false]}}'
    texts = []
    for _ in range(2000):
        at = dice.randrange(len(sample) + 1)
        texts.append(sample[:at] + dice.choice(["", *'{}[],:"\\ \n0.-eu']) + sample[at + dice.randrange(3) :])
    ui.open("tasks")
    ours, theirs = ui.page.evaluate(
        """async (texts) => {
            const { parse, pretty } = await import("./lib/json.js");
            const by = (read) => texts.map((text) => {
                try { return JSON.stringify(read(text)); } catch (error) { return error.constructor.name; }
            });
            return [by((text) => JSON.parse(pretty(parse(text)))), by(JSON.parse)];
        }""",
        texts,
    )
    assert ours == ["JsonError" if each == "SyntaxError" else each for each in theirs]
    assert 200 < ours.count("JsonError") < 1800
