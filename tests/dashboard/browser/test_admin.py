"""Users, settings and queries."""

from concurrent.futures import ThreadPoolExecutor

from playwright.sync_api import expect

from tests.harness import ok, refused


def test_a_user_is_added_changed_and_deleted(ui, server):
    def roles_with(password):
        return server.client(("dash ann", password)).get("/_session")

    def type_password(password, again):
        ui.field("Password").fill(password)
        ui.field("Password again").fill(again)

    ui.open("users", prefix="dash")
    ui.ask("New user")
    ui.field("Name").fill("dash ann")
    ui.field("Roles").fill("cook\nclerk")
    type_password("pear", "peer")
    ui.button("Add").click()
    expect(ui.alert).to_have_text("The two passwords differ.")
    type_password("pear", "pear")
    ui.confirm("Add")
    assert ok(roles_with("pear"))["userCtx"]["roles"] == ["cook", "clerk"]

    ui.ask("Roles dash ann")
    users = server.db("_users")
    users.save(ok(users.get("/org.couchdb.user:dash ann")) | {"roles": ["cook"]})
    ui.field("Roles").fill("cook\nclerk\nchef")
    ui.confirm("Save")
    expect(ui.column("All users", 2)).to_have_text("cookchef")
    ui.ask("Password dash ann")
    type_password("plum", "plum")
    ui.confirm("Change")
    assert ok(roles_with("plum"))["userCtx"]["roles"] == ["cook", "chef"]

    ui.ask("New admin")
    ui.field("Name").fill("dash ann")
    type_password("fig", "fig")
    ui.button("Add").click()
    expect(ui.alert).to_have_text("That name is in use. Choose another.")
    ui.field("Name").fill("dash boss")
    ui.confirm("Add")
    ok(server.client(("dash boss", "fig")).get("/_all_dbs"))
    for verb, name in (("Remove", "dash boss"), ("Delete", "dash ann")):
        ui.ask(f"{verb} {name}")
        ui.confirm(verb)
    expect(ui.page.locator("tbody").get_by_text("dash")).to_have_count(0)
    refused(roles_with("plum"), 401)


def test_a_setting_shows_where_it_comes_from_and_a_stopped_query_is_listed_as_slow(ui, server, db):
    name, setting = "[log] slow_query_ms", ui.rows("Settings")

    def change(value, scope):
        ui.ask(f"Change {name}")
        ui.field("Value").fill(value)
        ui.field("Holds for").select_option(index=scope)
        ui.confirm("Save")

    ui.open("configuration", filter="slow_query_ms")
    expect(setting.locator(".badge")).to_have_text("Default")
    change("1", scope=1)
    change("7", scope=0)
    expect(ui.status).to_contain_text(f"Saved, but {name} is overridden on")
    expect(setting).to_contain_text("1This nodeCluster: 7Default")

    db.save_all({"text": "a" * 21 + "b"} for _ in range(3000))
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(db.post, "_find", json={"selector": {"text": {"$regex": "^(a|aa)+$"}}})
        ui.follow("Queries")
        ui.rows("Running").filter(has_text=db.name).get_by_role("button").click()
        expect(ui.dialog).to_be_visible()
        ui.confirm("Stop")
        refused(answer.result(), 409, "cancelled")
    slow = ui.rows("Slow").filter(has_text=db.name)
    expect(slow).to_contain_text("No index")
    expect(slow).to_contain_text("Stopped")

    ui.follow("What counts as slow")
    for source in ("Cluster", "Default"):
        ui.ask(f"Reset {name}")
        ui.confirm("Reset")
        expect(setting.locator(".badge")).to_have_text(source)
