"""Filling a copy in bulk, with pages so small that a crash or a write falls between two of them."""

import asyncio
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from couchring.cluster.releases import Releases
from couchring.handoff import puller
from couchring.handoff.receiver import Receiver
from couchring.handoff.source import Source
from couchring.indexing.index import Index
from couchring.query import index_copier
from couchring.storage import keys
from couchring.storage.reader import CopyReader
from tests.simulation.checkers import Outcome
from tests.simulation.cluster import MAIN
from tests.simulation.loop import current_process
from tests.simulation.stories import story
from tests.simulation.workload import HOT, Workload

PAGE = 8
MANY = [f"many-{number}" for number in range(80)]


@contextmanager
def counting_stored():
    """How often each copy was sent each document in bulk."""
    sent, storing = Counter(), Receiver.storing

    def counting(self, db, copy, source, page, *rest):
        sent.update((copy.id, each.change.id) for each in page.documents if db.name == MAIN)
        return storing(self, db, copy, source, page, *rest)

    small_pages = patch.multiple(puller, PAGE_ROWS=PAGE, GENTLE_PAGE_ROWS=PAGE)
    with patch.object(Receiver, "storing", counting), small_pages:
        yield sent


def spy_on(machines, name, spoil=lambda answer: answer):
    """The list of the calls of that name, about the main database, that the nodes answer from here on."""
    calls = []

    def spying(handler):
        async def answer(call, sender):
            result = await handler(call, sender)
            if call.db != MAIN:
                return result
            calls.append(call)
            return spoil(result)

        return answer

    for handlers in (machine.node.peers._handlers for machine in machines):
        handlers[name] = handlers[name][0], spying(handlers[name][1])
    return calls


async def with_every_kind_of_document(cluster, q, indexed=False):
    workload = Workload(cluster)
    await cluster.demand("PUT", "/_cluster/config/rebalance/auto", "false")
    await workload.prepare(q, indexed)
    await workload.follow("early", to_end=True)
    await workload.bulk(MANY[:40])
    await workload.follow("halfway", to_end=True)
    await workload.put("attached", attach=True)
    await workload.put("deleted", (await workload.put("deleted")).rev, deleted=True)
    await cluster.demand("PUT", f"/{MAIN}/_local/note", {})
    for act in (workload.replicate, workload.purge, workload.update, workload.update):
        await act()
    await workload.bulk(MANY[40:])
    await cluster.settle()
    await workload.follow("late", to_end=True)
    return workload


async def start_moving_the_lead(cluster):
    spare = cluster.add()
    await cluster.boot(spare)
    await cluster.demand("POST", f"/_cluster/nodes/{cluster.database().shards[0].copies[0].node}/drain")
    return spare


def copy_on(cluster, machine):
    db = cluster.database()
    return CopyReader(machine.disks.data, keys.copy_prefix(db.key, db.shards[0].copy_on(machine.name).id))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.001)


async def concluded(cluster, workload):
    """No follower gets again what it had read before the fill, and every total is that of the documents."""
    await cluster.settle()
    await asyncio.sleep(2)
    for follower in list(cluster.history.feeds):
        await workload.follow(follower, to_end=True)
    outcome = Outcome.of(cluster)
    for copy in (copy for shard in outcome.db.shards for copy in shard.copies):
        reader = CopyReader(cluster.machines[copy.node].disks.data, keys.copy_prefix(outcome.db.key, copy.id))
        docs, meta = [doc for _, doc in reader.documents()], reader.meta()
        assert [(each.id, each.seq) for each in reader.changes(0)] == [
            (doc.id, doc.seq) for doc in sorted(docs, key=lambda doc: doc.seq)
        ]
        assert [name.decode() for name, _ in reader.live(b"", b"\xff")] == [
            doc.id for doc in docs if doc.live
        ]
        assert (meta.doc_count, meta.conflict_count, meta.size) == (
            sum(doc.live for doc in docs),
            sum(doc.tree.conflicted for doc in docs),
            sum(leaf.size for doc in docs for leaf in doc.tree.leaves),
        )
    return outcome


def times_read(cluster):
    pages = cluster.history.feeds.items()
    return Counter(
        (name, doc) for name, each in pages for page in each for doc, _ in page.rows if doc in MANY
    )


@pytest.mark.parametrize("victim", ["nobody", "target", "lead", "everyone"])
@pytest.mark.parametrize("job", ["move", "split", "merge"])
def test_a_fill_goes_on_after_a_power_cut_and_misses_no_write(job, victim):
    @story(nodes=3)
    async def told(cluster, *_):
        workload = await with_every_kind_of_document(cluster, q=2 if job == "merge" else 1)
        await cluster.demand("PUT", "/_cluster/config/rebalance/max_documents_per_second", "100")
        with counting_stored() as sent:
            if job == "move":
                await start_moving_the_lead(cluster)
            else:
                await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2 if job == "split" else 1})
            await until(lambda: len(sent) >= 4 * PAGE)
            # Of a document that has been copied, and of one that has not.
            await workload.read(HOT[0])
            await asyncio.gather(workload.update(), workload.bulk(), workload.create())
            db = cluster.database()
            fresh = [copy.node for copy in db.filling[0].copies if copy not in db.shards[0].copies]
            victims = {
                "target": fresh[-1:],
                "lead": [db.shards[0].copies[0].node],
                "everyone": cluster.machines,
            }
            machines = [cluster.machines[name] for name in victims.get(victim, ())]
            troubles = [cluster.begin("away", machine.name) for machine in machines]
            for machine in machines:
                machine.crash(power_lost=True)
            await asyncio.gather(*map(cluster.boot, machines))
            for trouble in troubles:
                cluster.end(trouble)
            while cluster.database().filling or cluster.database().shadow:
                await workload.act()
                await asyncio.sleep(0.1)
            outcome = await concluded(cluster, workload)
        again = Counter(copy for (copy, doc), times in sent.items() if times > 1 and doc in MANY)
        assert max(again.values(), default=0) <= PAGE
        assert set(times_read(cluster).values()) == {1}
        return outcome

    told()


@story(nodes=3)
async def test_a_move_keeps_the_sequence_numbers_and_reads_no_copy_again(cluster, *machines):
    workload = await with_every_kind_of_document(cluster, q=1)
    lead = cluster.machines[cluster.database().shards[0].copies[0].node]
    before = [(each.id, each.seq) for each in copy_on(cluster, lead).changes(0)]
    assert len(before) < before[-1][1]
    digests = spy_on(machines, "Digest")
    with counting_stored():
        spare = await start_moving_the_lead(cluster)
        outcome = await concluded(cluster, workload)
    assert [(each.id, each.seq) for each in copy_on(cluster, spare).changes(0)] == before
    assert not digests
    return outcome


@story(nodes=3)
async def test_what_only_a_leaving_follower_has_is_kept(cluster, *_):
    """The others have lost it, and their checkpoints do not know."""
    await with_every_kind_of_document(cluster, q=1)
    *staying, leaving = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
    for machine in staying:
        copy = copy_on(cluster, machine)
        row = copy.base + keys.CHANGE + copy.document(MANY[0]).seq.to_bytes(8)
        await machine.disks.data.write({copy.document_key(MANY[0]): None, row: None}, sync=True)
    spare = cluster.add()
    await cluster.boot(spare)
    await cluster.demand("POST", f"/_cluster/nodes/{leaving.name}/drain")
    await cluster.settle()
    assert copy_on(cluster, spare).document(MANY[0]).live


@story(nodes=3)
async def test_a_page_that_does_not_match_its_digest_is_fetched_again(cluster, *machines):
    def spoil(answer):
        if len(calls) == 2:
            first = answer.page.documents[0]
            first.record = first.record.replace(b"mark", b"murk")
        return answer

    workload = await with_every_kind_of_document(cluster, q=1)
    calls = spy_on(machines, "PullRecords", spoil)
    with counting_stored():
        await start_moving_the_lead(cluster)
        outcome = await concluded(cluster, workload)
    assert calls[2].since == calls[1].since
    return outcome


@story(nodes=3)
async def test_a_node_of_the_first_release_is_not_asked_for_records(cluster, *machines):
    workload = await with_every_kind_of_document(cluster, q=1, indexed=True)
    digests = spy_on(machines, "Digest")
    with counting_stored() as sent, patch.object(Releases, "speaks", lambda *_: False):
        await start_moving_the_lead(cluster)
        outcome = await concluded(cluster, workload)
    assert digests and not sent
    return outcome


@story(nodes=1)
async def test_a_split_on_one_node_copies_no_attachment(cluster, machine):
    await with_every_kind_of_document(cluster, q=1)
    with patch.object(machine.disks.attachments, "write") as write:
        await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2})
        await cluster.settle()
    assert len(cluster.database().shards) == 2 and not write.called
    assert (await cluster.request("GET", f"/{MAIN}/attached/file")).body.startswith(b"attachment")


@pytest.mark.parametrize("crashes", [False, True])
def test_a_lost_disk_is_refilled_in_bulk_while_it_is_written_to(crashes):
    @story(nodes=3)
    async def told(cluster, *_):
        workload = await with_every_kind_of_document(cluster, q=1)
        lead = cluster.machines[cluster.database().shards[0].copies[0].node]
        trouble = cluster.begin("disk", lead.name)
        lead.crash()
        lead.restore(None)
        with counting_stored() as sent:
            lead.disks.data.sync_seconds = 0.05
            cluster.boot(lead)
            await until(lambda: len(sent) >= 2 * PAGE)
            serving = next(machine for machine in cluster.serving() if machine is not lead)
            # A document that the refill has yet to come to.
            rev = (await cluster.demand("GET", f"/{MAIN}/{MANY[-1]}", via=serving))["_rev"]
            await workload.put(MANY[-1], rev, via=serving)
            assert len(sent) < len(MANY) - PAGE
            # In the new copy this write comes before older ones, which a reader who lacks it would get again.
            for follower in list(cluster.history.feeds):
                await workload.follow(follower, to_end=True)
            if crashes:
                lead.crash(power_lost=True)
                await cluster.boot(lead)
            await cluster.settle()
            cluster.end(trouble)
            outcome = await concluded(cluster, workload)
        assert len(sent) > len(MANY) // 2 or crashes
        assert sum(times - 1 for times in sent.values()) <= PAGE + 1
        assert {doc for (_, doc), times in times_read(cluster).items() if times > 1} == {MANY[-1]}
        return outcome

    told()


@pytest.mark.parametrize("query", ["", "?strict=true"])
@pytest.mark.parametrize("wiped", [False, True])
def test_no_request_waits_for_a_copy_that_grows_as_fast_as_the_lead_lists_it(wiped, query):
    @story(nodes=3)
    async def told(cluster, *_):
        ids = [f"missed-{number}" for number in range(100 * PAGE)]
        await cluster.demand("PUT", f"/{MAIN}?q=1")
        lead, _, behind = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
        behind.crash()
        if wiped:
            behind.restore(None)
        await cluster.demand("POST", f"/{MAIN}/_bulk_docs", {"docs": [{"_id": doc} for doc in ids]}, via=lead)
        list_changes = Source._list

        async def slowly(self, *call):
            await asyncio.sleep(0.05)
            return await list_changes(self, *call)

        with counting_stored() as sent, patch.object(Source, "_list", slowly):
            behind.disks.data.sync_seconds = 0.05
            cluster.boot(behind)
            await until(lambda: len(sent) >= 5 * PAGE)
            await cluster.demand("GET", f"/{MAIN}/_all_docs{query}", via=lead)
            await cluster.demand("PUT", f"/{MAIN}/meanwhile", {}, via=lead)
            assert len(sent) < len(ids) // 2
            await cluster.settle()
        assert [set(docs) for docs in Outcome.of(cluster).copies.values()] == [{*ids, "meanwhile"}] * 3

    told()


@story(nodes=3)
async def test_a_higher_n_is_filled_in_bulk(cluster, *_):
    await cluster.demand("PUT", f"/{MAIN}?q=1&n=2")
    await cluster.demand("POST", f"/{MAIN}/_bulk_docs", {"docs": [{"_id": doc} for doc in MANY]})
    with counting_stored() as sent:
        await cluster.demand("POST", f"/{MAIN}/_reshard", {"n": 3})
        await cluster.settle()
    assert sorted(doc for _, doc in sent) == sorted(MANY)
    assert [set(docs) for docs in Outcome.of(cluster).copies.values()] == [set(MANY)] * 3


@pytest.mark.parametrize("victim", ["nobody", "target", "source"])
def test_an_index_comes_along_with_a_move_and_goes_on_from_there(victim):
    @story(nodes=3)
    async def told(cluster, *_):
        workload = await with_every_kind_of_document(cluster, q=1, indexed=True)
        lead = cluster.machines[cluster.database().shards[0].copies[0].node]
        query = {"selector": {"mark": {"$gt": 0}}, "use_index": "marks", "limit": 1000}
        await cluster.demand("POST", f"/{MAIN}/_find", query)
        old_nodes = set(cluster.machines)
        mapped, record, read = set(), Index.record, []

        def recording(self, ids, *rest):
            if current_process().name not in old_nodes:
                mapped.update(ids)
            return record(self, ids, *rest)

        decode, handler = lead.node.peers._handlers["ReadIndexKeys"]
        lead.node.peers._handlers["ReadIndexKeys"] = decode, lambda *call: read.append(0) or handler(*call)
        with patch.object(Index, "record", recording), patch.object(index_copier, "_KEYS_PER_PAGE", 2):
            spare = await start_moving_the_lead(cluster)
            await until(lambda: len(read) >= 3)
            if machine := {"target": spare, "source": lead}.get(victim):
                trouble = cluster.begin("away", machine.name)
                machine.crash(power_lost=True)
                await cluster.boot(machine)
                cluster.end(trouble)
            rev = (await cluster.demand("GET", f"/{MAIN}/{MANY[0]}"))["_rev"]
            await workload.put(MANY[0], rev, deleted=True)
            await workload.bulk()
            outcome = await concluded(cluster, workload)
            # The new copy is to answer.
            others = [cluster.machines[copy.node] for copy in outcome.db.shards[0].copies]
            others.remove(spare)
            for machine in others:
                machine.crash()
            found = await cluster.demand("POST", f"/{MAIN}/_find", query, via=spare)
            await asyncio.gather(*map(cluster.boot, others))
        live = {doc.id for doc in outcome.docs.values() if doc.live and not doc.id.startswith("_")}
        assert sorted(doc["_id"] for doc in found["docs"]) == sorted(live) and "warning" not in found
        # Without its source, the new copy builds the index.
        assert victim == "source" or mapped & set(MANY) == {MANY[0]}
        return outcome

    told()
