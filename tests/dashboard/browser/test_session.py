import re

from playwright.sync_api import expect

from tests.dashboard.browser.driver import Dashboard
from tests.harness import ADMIN, ok
from tests.harness.users import add_user


def test_logging_in_and_out_by_keyboard_where_every_call_needs_a_user(page, lab):
    node = lab.server({"chttpd": {"require_valid_user": True}})
    ui, keys = Dashboard(page, node), page.keyboard
    page.goto(f"{node.url}/_utils")
    expect(ui.field("Name")).to_be_focused()
    keys.type(ADMIN[0])
    keys.press("Tab")
    keys.type("wrong\n")
    expect(ui.alert).to_have_text("Name or password is incorrect.")
    keys.press("Control+A")
    keys.type(ADMIN[1] + "\n")
    expect(ui.title).to_have_text("Cluster")

    keys.press("Tab")
    expect(ui.button("Rebalance…")).to_be_focused()
    keys.press("Enter")
    expect(ui.dialog).to_contain_text("No shard would change.")
    expect(ui.dialog.get_by_role("button")).to_have_text(["Close"])
    keys.press("Escape")
    expect(ui.dialog).to_be_hidden()
    expect(ui.button("Rebalance…")).to_be_focused()
    keys.press("Shift+Tab")
    keys.press("Enter")
    expect(ui.title).to_have_text("Log in")
    assert page.request.get(f"{node.url}/_all_dbs").status == 401


def test_a_members_edit_survives_the_end_of_the_session(ui, server, db):
    member = add_user(server)
    ok(db.put("_security", json={"members": {"names": [member[0]]}}))
    ui.open("", member)
    expect(ui.page.get_by_role("navigation", name="Main")).to_have_text("Databases")
    ui.field("Database").fill(db.name)
    ui.button("Open").click()
    ui.follow("New document")
    ui.field("Document").fill('{"_id": "a", "kept": true}')
    ui.page.context.clear_cookies()
    ui.ask("Save")
    ui.field("Password").fill(member[1])
    ui.confirm("Log in")
    expect(ui.title).to_have_text("a")
    assert ok(db.get("a"))["kept"] is True


def test_a_member_is_offered_only_what_a_member_may_do(ui, server, db):
    member = add_user(server, "cook")
    ok(db.put("_security", json={"members": {"roles": ["cook"]}}))
    ok(db.post("_index", json={"index": {"fields": ["n"]}, "name": "n"}))
    db.save({"_id": "_design/app", "views": {"all": {"map": "function (doc) {}"}}})
    controls = ui.page.locator("main :is(button, a.button)")
    ui.open("find", member, db=db.name)
    expect(controls).to_have_text(["New document", "Run", "Explain"])
    ui.follow("Settings")
    expect(controls).to_have_text(["New document"])
    expect(ui.field("Member roles")).not_to_be_editable()
    ui.follow("Views")
    expect(controls).to_have_text(["New document", "Run"])
    ui.follow("_design/app")
    expect(ui.field("Document")).not_to_be_editable()
    expect(controls).to_have_count(0)

    ok(db.put("_security", json={"members": {"roles": ["cook"]}, "admins": {"roles": ["cook"]}}))
    ui.follow(db.name)
    ui.follow("Settings")
    expect(controls).to_have_text(["New document", "Save", "Compact"])
    ui.page.evaluate("location.hash = '#/users'")
    expect(ui.page.get_by_text("Only a server admin can open this page.")).to_be_visible()


def test_the_theme_follows_the_system_until_one_is_chosen(ui):
    light, dark, body = "rgb(245, 246, 250)", "rgb(13, 16, 23)", ui.page.locator("body")
    ui.open("tasks")
    expect(body).to_have_css("background-color", light)
    ui.page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", dark)
    ui.button("Switch between light and dark").click()
    ui.page.reload()
    expect(ui.title).to_have_text("Tasks")
    expect(body).to_have_css("background-color", light)


def test_with_access_by_document_a_member_writes_their_own_and_an_admin_sees_as_they_do(ui, server):
    member = add_user(server, "cook")
    ui.open("databases")
    ui.ask("New database")
    ui.field("Name").fill("shared-notes")
    ui.dialog.get_by_label("Access by document").check()
    ui.confirm("Create")
    db = server.db("shared-notes")
    ok(db.put("_security", json={"members": {"roles": ["cook"]}}))
    db.save_all([{"_id": "menu", "_access": ["role:cook"]}, {"_id": "wages"}])
    ui.ask("See as a user…")
    ui.field("User").fill(member[0])
    ui.confirm("Show")
    expect(ui.column("All documents", 3)).to_have_text(["role:cook"])
    ui.ask("See as a user…")
    ui.field("Roles").fill("clerk")
    ui.confirm("Show")
    expect(ui.alert).to_have_text(f"{member[0]} is not a member, and sees nothing.")
    ui.follow("Show all")
    expect(ui.column("All documents", 3)).to_have_text(["role:cook", "Admins only"])

    ui.open("document", member, db=db.name)
    ui.page.reload()
    ui.button("Save").click()
    expect(ui.status).to_have_text("Saved.")
    ui.follow(db.name)
    ui.follow("Mango")
    ui.button("Run").click()
    expect(ui.card("Results")).to_contain_text("2 results in all.")
    expect(ui.page.locator("main").get_by_text(re.compile("^(Views|Explain|Indexes)$"))).to_have_count(0)
    db.drop()
