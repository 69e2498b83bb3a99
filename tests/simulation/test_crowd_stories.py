"""Many requests at once, or one about much: how many bytes the nodes have in hand at any time."""

import asyncio
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

from couchring.api.databases.changes import ChangesRoutes
from couchring.cluster.link import Link
from couchring.config.core import MAX_KEY_BYTES
from couchring.documents.model import Document, Leaf, Revision
from couchring.documents.tree import GrowingTree
from couchring.runtime import waking
from tests.simulation.loop import VirtualLoop
from tests.simulation.meter import metered
from tests.simulation.stories import story

MEGABYTE = 1 << 20
LARGE = "x" * 3 * MEGABYTE


@contextmanager
def frames():
    """The sizes of what nodes send each other in one turn."""
    sizes, flush = [0], Link.flush

    def measured(link, *arguments):
        sizes.append(sum(len(item.payload) for item in link._outbox))
        flush(link, *arguments)

    with patch.object(Link, "flush", measured):
        yield sizes


def not_leading(cluster, machines):
    lead = cluster.database("db").shards[0].copies[0].node
    return next(each for each in machines if each.name != lead)


@story(nodes=2)
async def test_a_crowd_gets_a_large_document_a_few_at_a_time(cluster, *machines):
    await cluster.demand("PUT", "/db?q=1")
    await cluster.demand("PUT", "/db/a", {"text": LARGE})
    via = not_leading(cluster, machines)
    for path, rows in (("_all_docs", "rows"), ("_changes", "results")):
        with metered() as cost, frames() as sizes:
            answers = await asyncio.gather(
                *(cluster.demand("GET", f"/db/{path}?include_docs=true", via=via) for _ in range(8))
            )
        assert all(each[rows][0]["doc"]["text"] == LARGE for each in answers)
        assert max(*sizes, cost.most_decoded) < 3 * len(LARGE)


@story(nodes=1)
async def test_one_write_resumes_a_crowd_of_feeds_some_in_each_turn(cluster, _):
    await cluster.demand("PUT", "/db?q=1")
    count = 3 * waking.WOKEN_PER_TURN
    polls = asyncio.gather(*(cluster.demand("GET", "/db/_changes?feed=longpoll") for _ in range(count)))
    await asyncio.sleep(1)
    by_turn = Counter()
    with patch.object(VirtualLoop, "_turn", autospec=True, side_effect=VirtualLoop._turn) as turn:

        def resumed(*_):
            by_turn[turn.call_count] += 1
            return True

        with patch.object(ChangesRoutes, "_may_go_on", resumed):
            await cluster.demand("PUT", "/db/news", {})
            assert [each["results"][0]["id"] for each in await polls] == ["news"] * count
    assert max(by_turn.values()) <= waking.WOKEN_PER_TURN


@story(nodes=2)
async def test_a_feed_takes_the_large_documents_of_many_shards_a_few_at_a_time(cluster, *_):
    await cluster.demand("PUT", "/db?q=32")
    await cluster.demand("POST", "/db/_bulk_docs", {"docs": [{"text": "x" * MEGABYTE} for _ in range(32)]})
    with frames() as sizes:
        first = await cluster.demand("GET", "/db/_changes?include_docs=true&limit=20")
        rest = await cluster.demand("GET", f"/db/_changes?include_docs=true&since={first['last_seq']}")
    assert first["pending"] == len(rest["results"]) == 12
    assert len({row["doc"]["_id"] for row in first["results"] + rest["results"]}) == 32
    assert max(sizes) < 6 * MEGABYTE


@story(nodes=2)
async def test_large_conflicts_are_read_a_few_at_a_time(cluster, *machines):
    await cluster.demand("PUT", "/db?q=1&n=1")
    docs = [{"_id": "a", "_rev": f"1-{n}", "text": LARGE} for n in reversed(range(10))]
    await cluster.demand("POST", "/db/_bulk_docs", {"docs": docs, "new_edits": False})
    via = not_leading(cluster, machines)
    with frames() as sizes:
        assert await cluster.demand("GET", "/db/a?open_revs=all", via=via) == [{"ok": each} for each in docs]
        found = await cluster.demand("POST", "/db/_bulk_get", {"docs": [{"id": "a"}]}, via)
        assert found["results"][0]["docs"] == [{"ok": each} for each in docs]
    assert max(sizes) < 7 * len(LARGE)


@story(nodes=2)
async def test_the_winner_is_found_far_down_among_the_leaves_of_copies_that_differ(cluster, first, second):
    await cluster.demand("PUT", "/db?q=1")
    docs = [{"_id": "a", "_rev": f"1-{n}", "n": n} for n in range(7)]
    await cluster.demand("POST", "/db/_bulk_docs", {"docs": docs, "new_edits": False})

    async def close(machine, closed):
        """Behind the other copy's back."""
        db = cluster.database("db")
        copy = machine.node.store.copy(db, *db.copies_on(machine.name))
        old = copy.document("a")
        tree = GrowingTree(old.tree)
        for n in closed:
            tree.graft(Leaf(f"2-{n}", True, 2), [f"1-{n}"])
        tombstones = [Revision(f"2-{n}", True, b"{}") for n in closed]
        copy.put(old, Document("a", 0, [copy.next_stamp(), *old.stamps], tree.finished(10), tombstones))
        await machine.node.store.journal.durable()

    await asyncio.gather(first.process.spawn(close(first, "642")), second.process.spawn(close(second, "531")))
    with patch("couchring.quorum.reader._LEAVES_WEIGHT", 0):
        assert await cluster.demand("GET", "/db/a") == docs[0]


@story(nodes=1)
async def test_a_view_refuses_a_key_that_would_take_long_to_collate(cluster, _):
    await cluster.demand("PUT", "/db")
    await cluster.demand("POST", "/db/_index", {"index": {"fields": ["n"]}, "ddoc": "d", "name": "v"})
    await cluster.demand("PUT", "/db/a", {"n": 1})
    path, long = "/db/_design/d/_view/v?reduce=false", "x" * MAX_KEY_BYTES
    for body in ({"keys": [1, long]}, {"key": [long]}, {"end_key": long}):
        assert (await cluster.request("POST", path, body)).status == 413
    with metered() as cost:
        found = await cluster.demand("POST", path, {"keys": [[0] * 500] * 50 + [long[2:], [1]]})
    assert [row["id"] for row in found["rows"]] == ["a"]
    assert cost.most_calls < cost.calls / 5


@story(nodes=1)
async def test_requests_of_many_small_parts_are_sliced(cluster, _):
    await cluster.demand("PUT", "/db")
    for path, body in (
        ("_all_docs/queries", {"queries": [{"limit": 0}] * 200}),
        ("_index/_bulk_delete", {"docids": ["absent"] * 200}),
    ):
        with metered() as cost:
            await cluster.demand("POST", f"/db/{path}", body)
        assert cost.most_calls < cost.calls / 10, path


@story(nodes=1)
async def test_a_large_batched_write_is_not_left_behind_uncounted(cluster, _):
    await cluster.demand("PUT", "/db")
    assert (await cluster.request("PUT", "/db/a?batch=ok", {"text": "x" * MEGABYTE})).status == 202
    assert (await cluster.request("HEAD", "/db/a")).status == 200
