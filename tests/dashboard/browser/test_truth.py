"""The dashboard does not claim what did not happen."""

import re

from playwright.sync_api import expect

from tests.harness import eventually, ok, refused


def add_conflict(db, doc_id, **fields):
    docs = [{"_id": doc_id, "_rev": f"1-{rev * 32}", "side": rev, **fields} for rev in "ab"]
    assert ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False})) == []


def test_access_is_a_form_that_asks_before_it_opens_and_never_undoes_another_admin(ui, db):
    ok(db.put("_security", json={"members": {"name": ["bob"]}, "app": 1}))
    ui.open("databases", prefix=db.name)
    expect(ui.rows("All databases")).to_contain_text("Public")
    ui.follow(db.name)
    ui.follow("Settings")
    expect(ui.card("Access")).to_contain_text("The server ignores members.name.")
    ui.field("Member names").fill("ann\nbob, jr")
    assert ui.decline(lambda: ui.follow("Documents")) == "Leave without saving your changes?"
    ui.button("Save").click()
    expect(ui.page.get_by_text("Public", exact=True)).to_be_hidden()
    assert ok(db.get("_security"))["members"]["names"] == ["ann", "bob, jr"]

    ok(db.put("_security", json={"members": {"names": ["ann"]}, "app": 2}))
    ui.field("Member names").fill("ann\nbob, jr\ncy")
    ui.button("Save").click()
    expect(ui.alert).to_contain_text("nothing was saved")
    expect(ui.field("Member names")).to_have_value("ann\ncy")
    ui.button("Save").click()
    closed = {"members": {"names": ["ann", "cy"]}, "app": 2, "admins": {}}
    eventually(lambda: ok(db.get("_security")) == closed)

    ui.field("Member names").clear()
    ui.ask("Save")
    ui.confirm("Cancel")
    assert ok(db.get("_security")) == closed
    ui.ask("Save")
    ui.confirm("Make public")
    expect(ui.page.get_by_text("Public", exact=True)).to_be_visible()
    ok(db.as_user(None).get(""))


def test_deleting_takes_the_conflicts_too_be_it_a_document_or_a_replication(ui, server, db):
    add_conflict(db, "a")
    ui.open("document", db=db.name, id="a")
    ui.ask("Delete…")
    expect(ui.dialog).to_contain_text("1 revision in conflict")
    ui.confirm("Delete")
    expect(ui.card("All documents")).to_contain_text("No documents.")
    assert refused(db.get("a"), 404) == "deleted"

    jobs, target = server.db("_replicator"), server.create_db()
    add_conflict(jobs, "twice", source=db.admin_url, target=target.admin_url, continuous=True)
    ui.follow("Replications")
    ui.ask("Delete twice")
    ui.confirm("Delete")
    expect(ui.card("All replications")).to_contain_text("No replications.")
    assert refused(jobs.get("twice"), 404) == "deleted"
    target.drop()


def test_a_write_that_missed_its_quorum_says_so(ui, db):
    ui.open("document", db=db.name)
    ui.field("Document").fill('{"_id": "a"}')
    ui.button("Save").click()
    expect(ui.status).to_have_text("Saved.")
    # One node cannot give two copies.
    ui.page.route(f"**/{db.name}", lambda route: route.continue_(url=f"{route.request.url}?w=2"))
    ui.field("Document").fill('{"_id": "a", "n": 2}')
    ui.button("Save").click()
    expect(ui.status).to_have_text(re.compile(r"^Only 1 copy has this change so far\..*Saved\.$"))
    assert ok(db.get("a"))["n"] == 2


def test_rows_belong_to_the_query_above_them_and_an_empty_view_says_why(ui, db):
    db.save_all({"_id": f"d{number:02}", "key": [number % 2, number]} for number in range(30))
    views = {
        "keys": {"map": "function (doc) { emit(doc.key, 10) }", "reduce": "_sum"},
        "throws": {"map": "function (doc) { emit(doc.no.such) }"},
    }
    db.save({"_id": "_design/app", "views": views})
    ui.open("views", db=db.name)
    ui.field("Group level").fill("1")
    ui.button("Run").click()
    expect(ui.column("Rows", 2)).to_have_text(["150", "150"])
    ui.field("Reduce").uncheck()
    expect(ui.field("Group level")).to_be_empty()
    expect(ui.card("Rows")).to_contain_text("The query has changed since.")
    ui.field("Start key").fill("[0, 2]")
    ui.button("Run").click()
    ui.button("Last").click()
    expect(ui.column("Rows", 1).last).to_have_text("[1, 29]")
    ui.button("Previous").click()
    expect(ui.column("Rows", 1)).to_have_text(["[0, 2]", "[0, 4]", "[0, 6]", "[0, 8]"])
    ui.visit_and_return("d02")
    expect(ui.column("Rows", 1)).to_have_text(["[0, 2]", "[0, 4]", "[0, 6]", "[0, 8]"])

    ui.field("View").select_option(label="app/throws")
    expect(ui.card("Functions")).to_contain_text("doc.no.such")
    expect(ui.rows("Rows")).to_have_count(0)
    expect(ui.field("Group level")).to_have_count(0)
    ui.button("Run").click()
    expect(ui.card("Rows")).to_contain_text(
        re.compile("throws on 9 of the first 9 .*On d00: TypeError", re.S)
    )

    ui.follow("Mango")
    ui.button("Run").click()
    expect(ui.card("Results")).to_contain_text("25 or more results.")
    ui.button("Next").click()
    expect(ui.card("Results")).to_contain_text("30 results in all.")
    ui.visit_and_return("d29")
    expect(ui.card("Results")).to_contain_text("Rows 26 to 30")
    ui.button("Previous").click()
    expect(ui.card("Results")).to_contain_text("Rows 1 to 25")


def test_a_frozen_server_does_not_look_well_and_nothing_is_a_dead_end(ui, server, db):
    db.save_all({"_id": f"d{number:02}"} for number in range(26))
    ui.page.clock.install()
    ui.open("tasks")
    for page in ("Tasks", "Replications"):
        ui.follow(page)
        expect(ui.title).to_have_text(page)
        server.pause()
        try:
            ui.page.clock.run_for(5000)
            expect(ui.alert).to_have_text("The server does not answer. What you see is out of date.")
        finally:
            server.resume()
        expect(ui.alert).to_be_hidden()

    with ui.outage(db.name):
        ui.open("documents", db=db.name)
        expect(ui.alert).to_have_text("The server does not answer.")
    ui.button("Try again").click()
    expect(ui.rows("All documents")).to_have_count(25)
    with ui.outage(db.name):
        ui.button("Next").click()
        expect(ui.alert).to_be_visible()
    ui.button("Try again").click()
    expect(ui.column("All documents", 1)).to_have_text(["d25"])
    with ui.outage("_session"):
        ui.page.reload()
        expect(ui.title).to_have_text("This page cannot be shown")
    ui.button("Try again").click()
    expect(ui.column("All documents", 1)).to_have_text(["d25"])
