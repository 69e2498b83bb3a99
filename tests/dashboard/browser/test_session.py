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
