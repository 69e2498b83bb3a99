import asyncio
from unittest.mock import patch

from couchring.errors import Misrouted
from couchring.feeds.tokens import format_token, parse_token
from couchring.handoff.transfer import Transfer
from couchring.handoff.translation.seqmap import Piece
from tests.simulation.checkers import Outcome
from tests.simulation.cluster import MAIN
from tests.simulation.stories import story
from tests.simulation.workload import Workload


@story(nodes=3)
async def test_a_token_outlasts_several_generations_of_copies(cluster, *_):
    workload = Workload(cluster)
    await workload.prepare(q=1)
    for generation, q in enumerate((2, 1, 3, 2)):
        await workload.follow(f"from generation {generation}", to_end=True)
        await workload.bulk()
        await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": q})
        await cluster.settle()
    for follower in list(cluster.history.feeds):
        await workload.follow(follower, to_end=True)
    return Outcome.of(cluster)


async def lag_through_a_split_and_lose_the_lead(cluster):
    """The token then names an early place on a new copy, whose siblings never saw it that young."""
    workload = Workload(cluster)
    await workload.prepare(q=1)
    await cluster.settle()
    since = (await cluster.demand("GET", f"/{MAIN}/_changes"))["last_seq"]
    later = [f"later-{number}" for number in range(12)]
    await workload.bulk(later)
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2})
    await cluster.settle()
    page = await cluster.demand("GET", f"/{MAIN}/_changes?since={since}&limit=1")
    cluster.machines[cluster.database().shards[0].copies[0].node].crash()
    rest = await cluster.demand("GET", f"/{MAIN}/_changes?since={page['last_seq']}")
    assert {row["id"] for row in page["results"] + rest["results"]} == set(later)


@story(nodes=3)
async def test_a_token_from_a_new_copy_is_good_on_its_siblings(cluster, *_):
    await lag_through_a_split_and_lose_the_lead(cluster)


@story(nodes=3)
async def test_it_is_also_when_they_were_filled_from_different_copies(cluster, *_):
    with patch.object(Transfer, "_source_in", lambda self, _, shard, __: shard.copy_on(self._peers.name)):
        await lag_through_a_split_and_lose_the_lead(cluster)


@story(nodes=3)
async def test_it_is_also_when_the_end_of_their_first_page_had_to_be_tried_again(cluster, *machines):
    refused = set()

    def refusing_once(note):
        def answer(call, sender):
            if call.steps and call.target not in refused:
                refused.add(call.target)
                raise Misrouted("The shard map has changed.")
            return note(call, sender)

        return answer

    for handlers in (machine.node.peers._handlers for machine in machines):
        kind, note = handlers["Reached"]
        handlers["Reached"] = kind, refusing_once(note)
    await lag_through_a_split_and_lose_the_lead(cluster)
    assert refused


@story(nodes=3)
async def test_a_token_is_good_on_a_lead_that_was_down_when_its_copy_was_made(cluster, *_):
    workload = Workload(cluster)
    await workload.prepare(q=1)
    await cluster.settle()
    first, second, _third = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
    second.crash()
    spare = cluster.add()
    await cluster.boot(spare)
    await cluster.demand("POST", f"/_cluster/nodes/{first.name}/drain")
    await asyncio.sleep(5)
    db = cluster.database()
    (shard,) = db.shards
    new = spare.node.copies.open(db, shard.copy_on(spare.name).id)
    since = format_token([Piece(*shard.range, new.committed.line, new.seq)])
    await workload.bulk(["later"])
    await cluster.boot(second)
    await cluster.settle()
    assert cluster.database().shards[0].copies[0].node == second.name
    rest = await cluster.demand("GET", f"/{MAIN}/_changes?since={since}")
    assert [row["id"] for row in rest["results"]] == ["later"]


@story(nodes=3)
async def test_a_lead_that_returns_does_not_repeat_what_was_read_from_its_stand_in(cluster, *_):
    workload = Workload(cluster)
    await workload.prepare(q=1)
    await cluster.settle()
    await asyncio.sleep(2)
    lead = cluster.machines[cluster.database().shards[0].copies[0].node]
    await workload.bulk(["since the last sync"])
    lead.crash()
    await workload.bulk([f"meanwhile-{number}" for number in range(12)])
    since = (await cluster.demand("GET", f"/{MAIN}/_changes"))["last_seq"]
    await workload.bulk(["later"])
    await cluster.boot(lead)
    await cluster.settle()
    rest = await cluster.demand("GET", f"/{MAIN}/_changes?since={since}")
    assert [row["id"] for row in rest["results"]] == ["later"]


@story(nodes=3)
async def test_an_early_place_is_good_on_a_lead_that_was_down_while_both_other_copies_moved(cluster, *_):
    workload = Workload(cluster)
    await workload.prepare(q=1)
    await cluster.demand("PUT", "/_cluster/config/rebalance/auto", "false")
    await cluster.settle()
    first, second, third = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
    rows = (await cluster.demand("GET", f"/{MAIN}/_changes"))["results"]
    spare, other = cluster.add(), cluster.add()
    await asyncio.gather(cluster.boot(spare), cluster.boot(other))
    second.crash()
    for leaving in (third, first):
        await cluster.demand("POST", f"/_cluster/nodes/{leaving.name}/drain")
        await asyncio.sleep(8)
    db = cluster.database()
    assert {copy.node for copy in db.shards[0].copies} == {second.name, spare.name, other.name}
    moved = spare.node.copies.open(db, db.shards[0].copy_on(spare.name).id)
    early = await spare.node.handoff.translator.translate(db, moved, *parse_token(rows[-4]["seq"]))
    await workload.bulk(["later"])
    await cluster.boot(second)
    await cluster.settle()
    assert cluster.database().shards[0].copies[0].node == second.name
    rest = await cluster.demand("GET", f"/{MAIN}/_changes?since={format_token(early)}")
    assert [row["id"] for row in rest["results"]] == [*(row["id"] for row in rows[-3:]), "later"]


@story(nodes=3)
async def test_an_early_place_on_a_moved_copy_is_good_on_the_copies_that_stayed(cluster, *_):
    await read_on_after_a_move(cluster, unread=0)


@story(nodes=3)
async def test_so_is_one_before_their_first_checkpoint(cluster, *_):
    await read_on_after_a_move(cluster, unread=3)


async def read_on_after_a_move(cluster, unread):
    workload = Workload(cluster)
    await workload.prepare(q=1)
    await cluster.settle()
    rows = (await cluster.demand("GET", f"/{MAIN}/_changes"))["results"]
    since, due = rows[-unread - 1]["seq"], [row["id"] for row in rows[len(rows) - unread :]]
    await workload.bulk(["later"])
    await cluster.settle()
    spare = cluster.add()
    await cluster.demand("PUT", "/_cluster/config/rebalance/auto", "false")
    await cluster.boot(spare)
    await cluster.demand("POST", f"/_cluster/nodes/{cluster.database().shards[0].copies[0].node}/drain")
    await cluster.settle()
    db = cluster.database()
    moved = spare.node.copies.open(db, db.shards[0].copy_on(spare.name).id)
    early = format_token(await spare.node.handoff.translator.translate(db, moved, *parse_token(since)))
    spare.crash()
    rest = await cluster.demand("GET", f"/{MAIN}/_changes?since={early}")
    assert [row["id"] for row in rest["results"]] == [*due, "later"]


@story(nodes=3)
async def test_what_the_feed_has_shown_can_be_read_through_any_node(cluster, *_):
    """Also before the write's 201, while only the lead has it."""
    await cluster.demand("PUT", f"/{MAIN}?q=1")
    lead, *others = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
    for machine in others:
        machine.disks.data.sync_seconds = 0.5
    since = "0"
    for number in range(10):
        writing = asyncio.create_task(cluster.demand("PUT", f"/{MAIN}/doc{number}", {}, via=lead))
        since = (await cluster.demand("GET", f"/{MAIN}/_changes?feed=longpoll&since={since}"))["last_seq"]
        await asyncio.gather(*(cluster.demand("GET", f"/{MAIN}/doc{number}", via=each) for each in others))
        await writing


@story(nodes=3)
async def test_no_row_is_skipped_when_a_fill_goes_on_from_a_source_that_went_back_in_time(cluster, *machines):
    await cluster.demand("PUT", "/_cluster/config/rebalance/step_delay", "1")
    await cluster.demand("PUT", f"/{MAIN}?q=1")
    await cluster.demand("PUT", f"/{MAIN}/early", {})
    await cluster.settle()
    lead = cluster.machines[cluster.database().shards[0].copies[0].node]
    snapshot, since = lead.backup(), (await cluster.demand("GET", f"/{MAIN}/_changes"))["last_seq"]
    await cluster.demand("PUT", f"/{MAIN}/late", {})
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2})
    await asyncio.sleep(1.5)
    lead.crash()
    lead.restore(snapshot)
    # It gets nothing back from the others until the new copies have been to it again.
    with patch.object(Transfer, "pull"):
        await cluster.boot(lead)
        while not cluster.database().shadow:
            await asyncio.sleep(0.1)
    await cluster.settle()
    rest = await cluster.demand("GET", f"/{MAIN}/_changes?since={since}")
    assert "late" in [row["id"] for row in rest["results"]]
