"""The cluster page, while the cluster changes under it."""

import re

from playwright.sync_api import expect

from tests.dashboard.browser.driver import Dashboard
from tests.harness import eventually, ok


def leads(ui):
    return ui.card("Ring").locator("path.lead title")


def leads_by_the_map(db, down=None):
    shards = ok(db.get("_shards"))["shards"]
    return [f"{span}: led by {next(n for n in nodes if n != down)}" for span, nodes in shards.items()]


def test_a_node_fails_returns_is_drained_and_is_given_its_share_again(page, lab):
    cluster = lab.cluster(3)
    one, _, three = cluster
    ok(one.http.put("/_cluster/config/rebalance/auto", json="false"))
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
    ui.ask("Rebalance…")
    expect(ui.dialog).to_contain_text("node3 is down")
    page.keyboard.press("Escape")
    expect(ui.dialog).to_be_hidden()
    ui.ask("Remove node3")
    expect(ui.dialog).to_contain_text("No other node can take those copies.")
    ui.confirm("Cancel")
    ui.ask("Reshard…")
    ui.field("Shards (Q)").fill("3")
    expect(ui.dialog).to_contain_text("node3 is down, and this cannot end")
    ui.confirm("Start resharding")
    expect(ui.status).to_have_text("Queued. It waits for node3.")
    ui.ask("Call off the reshard of orders")
    ui.confirm("Call off")

    cluster.start(three)
    expect(health).to_have_text("Healthy")
    cap = "/_cluster/config/rebalance/max_bytes_per_second"
    ok(one.http.put(cap, json="1"))
    ui.ask("Drain node3")
    ui.confirm("Start draining")
    ui.card("Jobs").get_by_role("button", name="Cancel orders").first.click()
    expect(ui.dialog).to_contain_text("Other jobs that have begun go on.")
    ui.confirm("Roll back")
    expect(ui.status).to_contain_text("goes on without the rest of orders")
    ok(one.http.delete(cap))
    expect(third).to_contain_text("Drain stopped")
    expect(health).to_have_text("Needs attention")
    ui.ask("Drain node3")
    expect(ui.dialog.get_by_role("row").filter(has_text="orders").first).to_contain_text("node3 →")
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
    node = lab.server({"rebalance": {"max_documents_per_second": 1}})
    db = node.create_db("long" * 55, q=2)
    db.save_all({} for _ in range(40000))
    ui = Dashboard(page, node)
    ui.open("cluster", db=db.name)
    ui.ask("Reshard…")
    ui.field("Shards (Q)").fill("1000")
    expect(ui.alert).to_contain_text("at most 256")
    ui.field("Shards (Q)").fill("4")
    expect(ui.dialog).to_contain_text("Split 1 shard into 2")
    ui.confirm("Start resharding")
    expect(ui.card("Ring").locator("path.coming")).to_have_count(4)
    expect(ui.card("Jobs")).to_contain_text(re.compile("Copy · [1-9]"))
    # A rate takes two readings that differ, so the jobs go on slowly until there is one.
    cap = "/_node/_local/_config/rebalance/max_documents_per_second"
    ok(node.http.put(cap, json="600"))
    expect(ui.card("Jobs")).to_contain_text(re.compile(r"All jobs: .*B/s · .* left"))
    ok(node.http.put(cap, json="1"))

    job = f"{db.name} 00000000-7fffffff"
    expect(ui.button(f"Cancel {job}")).to_be_in_viewport(ratio=1)
    ui.button(f"Pause {job}").click()
    expect(ui.card("Jobs")).to_contain_text("Paused")
    ui.ask(f"Cancel {job}")
    expect(ui.dialog).to_contain_text("This calls off the whole reshard")
    ui.confirm("Roll back")
    expect(ui.status).to_contain_text("2 jobs are rolled back.")
    expect(ui.column("Jobs", 2)).to_contain_text(["Cancelled", "Cancelled"])
    expect(leads(ui)).to_have_count(2)

    node.kill()
    expect(ui.alert).to_have_text("The server does not answer. What you see is out of date.")
    expect(page.locator(".health")).to_be_hidden()


def test_a_nodes_workers_are_listed(page, lab):
    node = lab.server(start=False).use_workers(2).start()
    ui, second = Dashboard(page, node), eventually(lambda: node.worker_pids().get(2))
    ui.open("cluster")
    ui.ask(f"Workers of {node.status()['node']}")
    expect(ui.dialog.get_by_role("row").last).to_contain_text(re.compile(rf"{second}.*\d MiB"))
