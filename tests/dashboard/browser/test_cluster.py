"""The cluster page, while the cluster changes under it."""

from playwright.sync_api import expect

from tests.dashboard.browser.driver import Dashboard
from tests.harness import ok


def leads(ui):
    return ui.card("Ring").locator("path.lead title")


def leads_by_the_map(db, down=None):
    shards = ok(db.get("_shards"))["shards"]
    return [f"{span}: led by {next(n for n in nodes if n != down)}" for span, nodes in shards.items()]


def test_a_node_fails_returns_is_drained_and_is_given_its_share_again(page, lab):
    cluster = lab.cluster(3, settings={"rebalance": {"auto": False}})
    one, _, three = cluster
    db = one.create_db("orders", q=6, n=2)
    ui = Dashboard(page, one)
    health, third = page.locator(".health"), ui.rows("Nodes").filter(has_text="node3")
    ui.open("cluster")
    expect(health).to_have_text("Healthy")
    expect(leads(ui)).to_have_text(leads_by_the_map(db))

    three.kill()
    cluster.wait_liveness()
    ok(db.post("_bulk_docs", params={"w": 1}, json={"docs": [{"_id": str(n)} for n in range(60)]}))
    expect(health).to_have_text("Degraded")
    expect(third).to_contain_text("Down")
    expect(leads(ui)).to_have_text(leads_by_the_map(db, down="node3"))
    expect(ui.card("Ring").locator("path.node-down")).to_have_count(4)
    expect(third.locator("td").nth(4)).to_have_text("4")
    expect(page.get_by_role("group", name="Hints").locator("strong")).not_to_have_text("0")

    cluster.start(three)
    expect(health).to_have_text("Healthy")
    ui.ask("Drain node3")
    expect(ui.dialog.get_by_role("row").filter(has_text="orders")).to_have_count(4)
    ui.confirm("Start draining")
    expect(third).to_contain_text("Drained")
    assert all("node3" not in nodes for nodes in ok(db.get("_shards"))["shards"].values())

    ui.button("Keep node3").click()
    expect(third).to_contain_text("Serving")
    ui.ask("Rebalance…")
    expect(ui.dialog).to_contain_text("→ node3")
    ui.confirm("Start rebalancing")
    expect(leads(ui).filter(has_text="node3")).to_have_count(2)


def test_a_reshard_is_previewed_watched_and_cancelled_and_a_dead_server_is_noticed(page, lab):
    node = lab.server({"rebalance": {"max_bytes_per_second": 1000}})
    db = node.create_db(q=1)
    db.save_all({"text": "x" * 1000} for _ in range(1000))
    ui = Dashboard(page, node)
    ui.open("cluster", db=db.name)
    ui.ask("Reshard…")
    ui.field("Shards (Q)").fill("1000")
    expect(ui.alert).to_contain_text("at most 256")
    ui.field("Shards (Q)").fill("3")
    expect(ui.dialog).to_contain_text("Split 1 shard into 3")
    ui.confirm("Start resharding")
    expect(ui.card("Ring").locator("path.coming")).to_have_count(3)

    job = f"{db.name} 00000000-ffffffff"
    ui.button(f"Pause {job}").click()
    expect(ui.rows("Jobs")).to_contain_text("Paused")
    ui.ask(f"Cancel {job}")
    ui.confirm("Roll back")
    expect(ui.rows("Jobs")).to_contain_text("Cancelled")
    expect(leads(ui)).to_have_count(1)

    node.kill()
    expect(ui.alert).to_have_text("The server does not answer. What you see is out of date.")
    expect(page.locator(".health")).to_be_hidden()
