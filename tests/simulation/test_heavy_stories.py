"""Small requests about large documents, and large requests: what they may cost, in all and in one turn."""

import asyncio

from couchring.config.core import MAX_QUERY_VALUES
from couchring.documents.revisions import next_rev
from tests.simulation.echoes import drop_design_of_users
from tests.simulation.meter import metered
from tests.simulation.stories import story

MEGABYTE = 1 << 20


def branches(numbers):
    return {"docs": [{"_id": "a", "_rev": f"1-{n}", "n": n} for n in numbers], "new_edits": False}


@story(nodes=3)
async def test_two_thousand_conflicts_are_one_change_and_reach_a_copy_that_was_down(cluster, first, _, third):
    await cluster.demand("PUT", "/db?q=1")
    third.crash()
    with metered() as cost:
        await cluster.demand("POST", "/db/_bulk_docs", branches(range(2000)), first)
    assert cost.calls < 2000 * 300
    assert cost.decoded < MEGABYTE
    await cluster.boot(third)
    await cluster.settle()
    found = await cluster.demand("GET", "/db/a?open_revs=all&r=1", via=third)
    assert sorted(each["ok"]["n"] for each in found) == list(range(2000))


@story(nodes=1)
async def test_validation_does_not_read_the_tree_again_for_each_conflict(cluster, _):
    await cluster.demand("PUT", "/db")
    await cluster.demand(
        "PUT", "/db/_design/rules", {"language": "query", "validate_doc_update": {"newDoc.ok": True}}
    )
    docs = [
        {"_id": "a", "_revisions": {"start": 2, "ids": [str(n), "root"]}, "ok": n > 0} for n in range(200)
    ]
    await cluster.demand("POST", "/db/_bulk_docs", {"docs": docs[100:], "new_edits": False})
    with metered() as one_read:
        await cluster.demand("GET", "/db/a?open_revs=all")
    with metered() as cost:
        refused = await cluster.demand("POST", "/db/_bulk_docs", {"docs": docs[:100], "new_edits": False})
    assert [row["rev"] for row in refused] == ["2-0"]
    assert cost.decoded < 10 * one_read.decoded


@story(nodes=1)
async def test_a_tree_at_its_limit_takes_only_what_extends_a_leaf(cluster, _):
    await cluster.demand("PUT", "/db")
    await cluster.demand("PUT", "/_node/_local/_config/couchdb/max_document_revisions", "3")
    refused = await cluster.demand("POST", "/db/_bulk_docs", branches(range(5)))
    assert [(row["rev"], row["error"]) for row in refused] == [
        (f"1-{n}", "document_too_large") for n in (3, 4)
    ]
    closing = {"_revisions": {"start": 2, "ids": ["x", "0"]}, "_deleted": True}
    await cluster.demand("PUT", "/db/a?new_edits=false", closing)
    assert (await cluster.demand("GET", "/db/a?conflicts=true"))["_conflicts"] == ["1-1"]


@story(nodes=1)
async def test_conflicts_at_their_limit_of_bytes_can_only_shrink(cluster, _):
    await cluster.demand("PUT", "/db")
    for name, value in (("max_document_size", "1100"), ("max_conflicts_size", "10500")):
        await cluster.demand("PUT", f"/_node/_local/_config/couchdb/{name}", value)

    async def status(path, **fields):
        return (await cluster.request("PUT", f"/db/{path}", fields)).status

    text, file = "x" * 1000, {"f": {"data": "AAAA" * 5000}}
    added = [await status("a?new_edits=false", _rev=f"1-{n}", text=text) for n in range(11)]
    assert added == [201] * 10 + [413]
    assert await status("a?new_edits=false", _rev="1-small", _attachments=file) == 201
    await cluster.demand("PUT", "/_node/_local/_config/couchdb/max_conflicts_size", "1")
    assert await status("a", _rev="1-0", text=text + "x") == 413
    assert await status("a", _rev="1-0", text=text) == 201
    await cluster.demand("DELETE", "/db/a?rev=1-1")


@story(nodes=3)
async def test_large_documents_are_read_once_and_rewritten_a_few_at_a_time(cluster, first, *_):
    await cluster.demand("PUT", "/db?q=1")
    docs = [{"_id": str(n), "text": "x" * MEGABYTE} for n in range(24)]
    saved = await cluster.demand("POST", "/db/_bulk_docs", {"docs": docs})
    with metered() as cost:
        rows = (await cluster.demand("POST", "/db/_all_docs", {"keys": ["0"] * 250}, first))["rows"]
    assert [row["value"]["rev"] for row in rows] == [saved[0]["rev"]] * 250
    assert cost.decoded < 3 * MEGABYTE

    with metered() as cost:
        assert (
            await cluster.demand("POST", "/db/_revs_diff", {row["id"]: [row["rev"]] for row in saved}) == {}
        )
        tombstones = [{"_id": row["id"], "_rev": row["rev"], "_deleted": True} for row in saved]
        deleted = await cluster.demand("POST", "/db/_bulk_docs", {"docs": tombstones})
    assert [row["rev"][:2] for row in deleted] == ["2-"] * 24
    assert cost.most_decoded < 12 * MEGABYTE


@story(nodes=1)
async def test_revisions_that_do_not_fit_one_answer_are_all_read(cluster, _):
    await cluster.demand("PUT", "/db")
    docs = [doc | {"text": "x" * MEGABYTE} for doc in branches(range(8))["docs"]]
    await cluster.demand("POST", "/db/_bulk_docs", {"docs": docs, "new_edits": False})
    asked = {"docs": [{"id": "a", "rev": doc["_rev"]} for doc in docs]}
    results = (await cluster.demand("POST", "/db/_bulk_get", asked))["results"]
    assert [each["docs"][0]["ok"] for each in results] == docs


@story(nodes=1)
async def test_a_body_of_too_many_values_is_refused_unparsed(cluster, _):
    await cluster.demand("PUT", "/db")
    for path, body in (
        ("_bulk_get", {"docs": [{"id": "a"}] * (MAX_QUERY_VALUES // 2 + 1)}),
        ("_bulk_docs", {"docs": [0] * 2_100_000}),
        ("_all_docs/queries", {"queries": [{}] * 100_001}),
        ("_changes?filter=_doc_ids", {"doc_ids": ["a"] * 100_001}),
        ("", {"_attachments": {str(n): {"stub": True} for n in range(50_001)}}),
    ):
        assert (await cluster.request("POST", f"/db/{path}", body)).status == 413, path
    await cluster.demand("POST", "/db/_all_docs", {"keys": ["," * 2 * MAX_QUERY_VALUES]})
    long_name = {"a" * 10_000: {"$and": [{"$gt": 0}] * 100}}
    assert (
        "field names" in (await cluster.request("POST", "/db/_find", {"selector": long_name})).json["reason"]
    )


@story(nodes=1)
async def test_a_document_of_many_values_gets_its_revision_in_slices(cluster, _):
    await cluster.demand("PUT", "/db")
    first = (await cluster.demand("PUT", "/db/a", {}))["rev"]
    tombstone = (await cluster.demand("DELETE", f"/db/a?rev={first}"))["rev"]
    fields = {"points": [0.5] * 110_000}
    # Only the lead knows that this goes on top of a tombstone.
    with metered() as cost:
        rev = (await cluster.demand("PUT", "/db/a", fields))["rev"]
    assert rev == next_rev(tombstone, False, fields, ())
    assert cost.most_calls < cost.calls / 5


@story(nodes=1)
async def test_design_documents_are_cached_within_a_share_of_the_budget(cluster, machine):
    budget = machine.node.capacity.budget
    await cluster.demand("PUT", "/_node/_local/_config/chttpd/max_buffered_bytes", str(16 * MEGABYTE))
    for name in "abcdefgh":
        await cluster.demand("PUT", f"/{name}?q=1")
        await cluster.demand("PUT", f"/{name}/_design/d", {"notes": "x" * MEGABYTE})
        await cluster.demand("PUT", f"/{name}/doc", {})
    assert 3 * MEGABYTE < budget.cached <= 4 * MEGABYTE

    await cluster.demand("PUT", "/a/_design/large", {"notes": "x" * 5 * MEGABYTE})
    await cluster.demand("PUT", "/a/first", {})
    with metered() as cost:
        await cluster.demand("PUT", "/a/second", {})
    assert cost.decoded < MEGABYTE
    await cluster.demand("DELETE", "/a")
    assert budget.cached == 0


@story(nodes=1)
async def test_a_members_feed_reads_large_documents_a_few_at_a_time(cluster, _):
    login, ids = ("ann", "pear"), [str(number) for number in range(24)]
    user = {"name": "ann", "password": "pear", "roles": [], "type": "user"}
    await drop_design_of_users(cluster)
    await cluster.demand("PUT", "/_users/org.couchdb.user:ann", user)
    await cluster.demand("PUT", "/db?access=true&q=1")
    await cluster.demand("PUT", "/db/_security", {"members": {"names": ["ann"]}})
    for doc_id in ids:
        await cluster.demand("PUT", f"/db/{doc_id}", {"_access": ["ann"], "text": "x" * MEGABYTE})
    with metered() as cost:
        feed = await cluster.request("POST", "/db/_changes?filter=_doc_ids", {"doc_ids": ids}, login=login)
    assert [row["id"] for row in feed.json["results"]] == ids
    assert cost.most_decoded < 12 * MEGABYTE


@story(nodes=3)
async def test_a_crowd_that_asks_for_a_large_document_is_served_a_few_in_a_turn(cluster, first, *_):
    await cluster.demand("PUT", "/db?q=1")
    await cluster.demand("PUT", "/db/a?w=3", {"text": "x" * MEGABYTE})
    with metered() as cost:
        docs = await asyncio.gather(*(cluster.demand("GET", "/db/a", via=first) for _ in range(60)))
    assert [len(doc["text"]) for doc in docs] == [MEGABYTE] * 60
    assert cost.most_decoded < 15 * MEGABYTE


@story(nodes=2)
async def test_a_copy_that_catches_up_looks_at_its_large_documents_a_few_in_a_turn(cluster, first, second):
    await cluster.demand("PUT", "/db?q=1&n=2")
    docs = [{"_id": str(n), "text": "x" * MEGABYTE} for n in range(40)]
    saved = await cluster.demand("POST", "/db/_bulk_docs?w=2", {"docs": docs})
    second.crash()
    for each in saved:
        await cluster.demand("DELETE", f"/db/{each['id']}?rev={each['rev']}", via=first)
    with metered() as cost:
        await cluster.boot(second)
        await cluster.settle()
    assert (await cluster.request("GET", "/db/39?r=1", via=second)).status == 404
    assert cost.most_decoded < 15 * MEGABYTE


@story(nodes=1)
async def test_large_writes_give_way_to_small_ones_while_the_disk_is_behind(cluster, machine):
    await cluster.demand("PUT", "/db")
    now = asyncio.get_running_loop().time

    async def is_held(path, body):
        began = now()
        await cluster.demand("POST", path, body)
        return now() - began > 0.4

    writes = [("/db/_bulk_docs", {"docs": [{}] * 100}), ("/db", {"text": "x" * 50_000}), ("/db", {})]
    for backlog, held in ((0.6, [False] * 3), (0.8, [True, True, False])):
        machine.disks.data.behind = backlog
        assert [await is_held(*each) for each in writes] == held


@story(nodes=1)
async def test_a_split_slows_down_but_ends_while_the_disk_is_behind(cluster, machine):
    now, seconds = asyncio.get_running_loop().time, []
    for db in ("/first", "/second"):
        await cluster.demand("PUT", f"{db}?q=1")
        await cluster.demand("POST", f"{db}/_bulk_docs", {"docs": [{}] * 8000})
        began = now()
        await cluster.demand("POST", f"{db}/_reshard", {"q": 2})
        while len((await cluster.demand("GET", f"{db}/_shards"))["shards"]) < 2:
            await asyncio.sleep(0.1)
        seconds.append(now() - began)
        assert (await cluster.demand("GET", db))["doc_count"] == 8000
        await cluster.settle()
        machine.disks.data.behind = 0.6
    assert seconds[1] > seconds[0] + 3
