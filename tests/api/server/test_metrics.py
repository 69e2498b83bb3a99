import asyncio
import time

from prometheus_client.parser import text_string_to_metric_families

from couchring.monitoring import timings
from couchring.monitoring.timings import BOUNDS, LoopDelays, Timings
from tests.harness import eventually, ok, refused
from tests.harness.users import add_user


def scrape(client, node="_local"):
    """Each sample under its name and the values of its labels."""
    response = client.get(f"/_node/{node}/_prometheus")
    assert response.status_code == 200, response.text
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4")
    samples = (
        sample for family in text_string_to_metric_families(response.text) for sample in family.samples
    )
    return {
        " ".join([each.name.removeprefix("couchring_"), *each.labels.values()]): each.value
        for each in samples
    }


def test_a_monitor_sees_requests_the_disk_and_the_process(server, db):
    monitor = server.client(add_user(server, "_metrics"))
    before = scrape(monitor)
    ok(db.put("a", json={}))
    refused(db.put("a", json={}), 409)
    after = scrape(monitor)
    grown = {name: after[name] - value for name, value in before.items()}
    assert (
        grown["request_duration_seconds_count PUT"] == grown["request_duration_seconds_bucket +Inf PUT"] == 2
    )
    assert grown["request_duration_seconds_sum PUT"] > 0
    assert grown["responses_total 201"] == grown["responses_total 409"] == 1
    assert after["node_state serving"] == after["catalog_healthy"] == 1
    assert after["disk_failed"] == 0
    assert 0 < after["disk_free_bytes"] <= after["disk_capacity_bytes"]
    eventually(lambda: scrape(monitor)["event_loop_delay_seconds_count"] > 0, "the loop to be measured")
    refused(server.client(add_user(server)).get("/_node/_local/_prometheus"), 401)


def test_requests_are_timed_by_kind_of_route(server, db):
    before = scrape(server.http)
    db.save({"_id": "a"})
    for path in ("b/file", "_local/c", "_design/d"):
        ok(db.put(path, json={}))
    for path in ("a", "b/file", "_all_docs", "_changes", "_changes?feed=longpoll", "_security"):
        ok(db.get(path))
    ok(db.post("_find", json={"selector": {}}))
    ok(db.post("_bulk_docs", json={"docs": []}))
    refused(db.get("_design/d/_view/none"), 404)
    prefix = "route_duration_seconds_count "
    after = {name: value for name, value in scrape(server.http).items() if name.startswith(prefix)}
    grown = {name.removeprefix(prefix): value - before.get(name, 0) for name, value in after.items()}
    once = "attachment_write attachment_read document_read listing changes feed database find bulk_write view"
    assert {kind: grown[kind] for kind in once.split()} == dict.fromkeys(once.split(), 1)
    assert grown["document_write"] == 3


def test_replications_are_counted_by_state(lab):
    node = lab.server()
    source, jobs = node.create_db(), node.db("_replicator")
    both = {"target": node.create_db().admin_url, "continuous": True}
    revs = jobs.save_all(both | {"source": url} for url in (source.admin_url, source.admin_url + "-missing"))

    def states():
        seen = scrape(node.http).items()
        return {
            name.split()[1]: value for name, value in seen if name.startswith("replication_jobs") and value
        }

    eventually(lambda: states() == {"running": 1, "crashing": 1}, "one job to run, and one to crash")
    jobs.save_all({"_id": doc_id, "_rev": rev, "_deleted": True} for doc_id, rev in revs.items())
    eventually(lambda: states() == {}, "no job")


def test_trouble_in_a_cluster_shows(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=1, n=2)
    ok(one.http.post("/_cluster/jobs/pause"))
    holders = [cluster.named(name) for name in ok(db.get("_shards"))["shards"]["00000000-ffffffff"]]
    (stays, dies), (spare,) = holders, {one, two, three} - set(holders)
    dies.kill()
    cluster.wait_liveness()
    before = scrape(stays.http)
    ok(db.via(stays).put("a", json={}), 202)
    refused(db.via(stays).put("b?strict=true", json={}), 503)
    ok(db.via(stays).get("a"))
    seen = scrape(spare.http, stays.name)
    assert seen["missed_quorums_total write"] - before["missed_quorums_total write"] == 2
    assert seen["missed_quorums_total read"] - before["missed_quorums_total read"] == 1
    assert (seen[f"peer_up {dies.name}"], seen[f"peer_up {spare.name}"]) == (0, 1)
    assert seen[f"copies_behind {dies.name}"] >= 1
    eventually(lambda: scrape(spare.http)["hints"] == 1, "a hint")
    cluster.start(dies)
    eventually(lambda: scrape(stays.http)[f"copies_behind {dies.name}"] == 0, "no lag")
    eventually(lambda: scrape(spare.http)["hints"] == 0, "no hint")

    assert seen["rebalance_jobs running"] == 0
    ok(one.http.put("/_cluster/config/rebalance/step_delay", json="60"))
    ok(one.http.post("/_cluster/jobs/resume"))
    ok(db.post("_reshard", json={"q": 2}), 202)
    eventually(lambda: scrape(two.http)["rebalance_jobs running"] >= 1, "a job")


def test_a_bucket_includes_its_bound():
    seen = Timings()
    for seconds in (0, BOUNDS[0], BOUNDS[1], 1000):
        seen.add(seconds)
    assert (seen.counts[:2], seen.counts[-1], sum(seen.counts)) == ([2, 1], 1, 4)


def test_a_blocked_loop_is_seen_and_the_watch_lapses(monkeypatch):
    monkeypatch.setattr(timings, "_WATCH_SECONDS", 0)

    async def block():
        delays = LoopDelays()
        delays.keep_watching()
        time.sleep(0.3)
        await asyncio.sleep(0.3)
        return delays.timings

    seen = asyncio.run(block())
    assert sum(seen.counts) == 1
    assert seen.total >= 0.19
