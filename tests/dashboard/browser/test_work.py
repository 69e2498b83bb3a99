"""The dashboard loses nothing that was typed, chosen or sent."""

from itertools import count

from playwright.sync_api import expect

from tests.harness import eventually, ok


def files(*names):
    return [{"name": name, "mimeType": "text/plain", "buffer": name.encode()} for name in names]


def test_uploads_and_saves_take_turns_and_a_refused_file_stops_no_other(ui, db):
    db.save({"_id": "a", "_attachments": {"old": {"data": "aGk="}}})
    ui.open("document", db=db.name, id="a")
    text = ui.field("Document")
    with ui.delay("PUT", "/a/first"):
        ui.page.locator("[type=file]").set_input_files(files("first", "_refused", "last"))
        expect(ui.page.get_by_role("progressbar", name="Upload of first")).to_be_visible()
        assert ui.decline(lambda: ui.follow("Databases")) == "Leave without saving your changes?"
        text.fill('{"n": 1, "_attachments": {"typed": {"data": "aGk="}}}')
        ui.button("Save").click()
    expect(ui.status).to_have_text("Saved.")
    expect(ui.rows("Attachments").filter(has_text="_refused")).to_contain_text("Not uploaded.")
    saved = ok(db.get("a"))
    assert (saved["n"], saved["_attachments"].keys()) == (1, {"old", "first", "last", "typed"})


def test_a_slow_save_keeps_what_is_typed_meanwhile_here_or_in_another_document(ui, db):
    db.save({"_id": "b"})
    ui.open("document", db=db.name)
    text = ui.field("Document")
    text.fill('{"_id": "b"}')
    ui.button("Save").click()
    expect(ui.alert).to_contain_text("exists already. Choose another id.")
    with ui.delay("POST", db.name):
        text.fill('{"_id": "a", "n": 1}')
        ui.button("Save").click()
        text.fill('{"_id": "a", "n": 2}')
    expect(ui.status).to_have_text("Saved, without what you have typed since.")
    expect(ui.title).to_have_text("a")
    expect(text).to_have_value('{"_id": "a", "n": 2}')

    with ui.delay("POST", db.name):
        ui.button("Save").click()
        ui.page.once("dialog", lambda question: question.accept())
        ui.follow(db.name)
        ui.follow("b")
        expect(ui.title).to_have_text("b")
        text.fill('{"typed": true}')
    expect(ui.status).to_have_text("Saved a.")
    assert ok(db.get("a"))["n"] == 2
    ui.decline(lambda: ui.page.evaluate("history.back()"))
    ui.page.wait_for_url("**&id=b")
    expect(text).to_have_value('{"typed": true}')
    ui.page.once("dialog", lambda question: question.accept())
    ui.page.go_back()
    expect(ui.column("All documents", 1)).to_have_text(["a", "b"])


def test_a_list_is_entered_anywhere_and_back_finds_it_as_it_was(ui, db):
    ids = [f"doc {number:02}" for number in range(60)]
    db.save_all({"_id": each} for each in ["another", *ids, "zebra"])
    ui.open("documents", db=db.name)
    shown = ui.column("All documents", 1)
    ui.button("Last").click()
    expect(shown).to_have_text([*ids[36:], "zebra"])
    expect(ui.card("All documents")).to_contain_text("Rows 38 to 62 of 62")
    ui.field("Jump to id").fill("doc 29x")
    ui.field("Jump to id").press("Enter")
    expect(shown).to_have_text(ids[30:55])
    ui.button("Previous").click()
    expect(shown).to_have_text(ids[5:30])
    expect(ui.card("All documents")).to_contain_text("Rows 7 to 31 of 62")

    ui.field("Id starts with").fill("doc ")
    expect(shown).to_have_text(ids[:25])
    ui.button("Next").click()
    ui.visit_and_return("doc 30")
    expect(shown).to_have_text(ids[25:50])
    expect(ui.field("Id starts with")).to_have_value("doc ")
    ui.button("Previous").click()
    expect(shown).to_have_text(ids[:25])
    expect(ui.button("Previous")).to_be_disabled()


def test_a_refresh_keeps_the_button_that_is_being_pressed_and_a_dialog_keeps_its_text(ui, server, db):
    jobs, target = server.db("_replicator"), server.create_db()
    rev = jobs.save({"_id": "b", "source": db.admin_url, "target": target.admin_url, "continuous": True})
    ui.open("replications")
    expect(ui.rows("All replications")).to_contain_text("0 documents written")
    ui.button("Delete b").hover()
    ui.page.mouse.down()
    db.save({})
    expect(ui.rows("All replications")).to_contain_text("1 document written")
    ui.page.mouse.up()
    expect(ui.dialog).to_contain_text("Delete this replication?")
    ui.confirm("Cancel")

    ui.ask("New replication")
    for label, value in (("Name", "b"), ("Source URL", db.url), ("Target URL", target.url)):
        ui.field(label).fill(value)
    for _ in range(2):
        assert ui.decline(lambda: ui.page.keyboard.press("Escape")) == "Close without saving what you typed?"
    ui.button("Start").click()
    expect(ui.alert).to_have_text("A replication of that name exists already. Choose another name.")
    ok(jobs.delete("b", params={"rev": rev}))
    eventually(lambda: not ok(server.http.get("/_scheduler/jobs"))["jobs"])
    target.drop()


def test_a_refresh_keeps_the_order_of_tasks_and_how_far_their_table_is_scrolled(ui):
    turns = count()

    def answer_in_any_order(route):
        turn = next(turns)
        common = {"type": "indexer", "database": "a", "started_on": 0, "total_changes": 1000}
        tasks = [common | {"node": node, "changes_done": turn} for node in ("a", "b")]
        route.fulfill(json=tasks if turn % 2 else tasks[::-1])

    ui.page.route("**/_active_tasks", answer_in_any_order)
    ui.page.set_viewport_size({"width": 400, "height": 700})
    ui.open("tasks")
    table = ui.card("Running").locator(".scroll")
    expect(ui.column("Running", 3)).to_have_text(["a", "b"])
    shown = table.evaluate("(table) => { table.scrollLeft = 50; return table.textContent; }")
    expect(table).not_to_have_text(shown)
    expect(ui.column("Running", 3)).to_have_text(["a", "b"])
    assert table.evaluate("(table) => table.scrollLeft") == 50
