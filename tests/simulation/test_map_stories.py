import asyncio
from collections import defaultdict
from itertools import count, pairwise
from statistics import median
from unittest.mock import patch

from couchring.cluster.peers import Peers
from couchring.handoff import source
from couchring.handoff.messages import Pull
from couchring.handoff.receiver import Receiver
from couchring.handoff.transfer import Transfer
from couchring.rebalance.owner import Owner
from couchring.runtime.chores import Chores
from tests.simulation.checkers import Outcome
from tests.simulation.cluster import MAIN
from tests.simulation.stories import story
from tests.simulation.workload import OLD, Workload


def compared_in_full():
    """As after a fill from a node of the first release."""
    return patch.object(Transfer, "has_streamed", lambda *_: False)


def requests_suffer():
    """A simulated loop is never late, so a few requests alone slow no chore."""
    return patch.object(Chores, "_pressure", return_value=1)


@story(nodes=4)
async def test_requests_that_a_reshard_overtakes(cluster, *machines):
    """They leave the coordinator under one map, and arrive when the copies that they name are gone."""
    coordinator = machines[-1]
    await cluster.demand("POST", f"/_cluster/nodes/{coordinator.name}/drain")
    await cluster.settle()
    workload = Workload(cluster)
    await workload.prepare(q=1)
    await cluster.settle()
    holders = [cluster.machines[copy.node] for copy in cluster.database().shards[0].copies]
    # Only the last copy's node can own the job, and it alone hears from the coordinator.
    unheard = [holders[0].name, holders[1].name]
    cluster.etcd.set_unreachable({*unheard, coordinator.name})
    await asyncio.sleep(4)
    cluster.cut({(coordinator.name, name) for name in unheard})
    requests = asyncio.gather(
        workload.read(OLD[0], via=coordinator),
        workload.put("late", via=coordinator),
        workload.listing(coordinator),
    )
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2}, via=holders[2])
    await asyncio.sleep(0.8)
    assert len(cluster.database().shards) == 2 and not cluster.database().shadow
    cluster.cut(set())
    await requests
    cluster.etcd.set_unreachable(set())
    await cluster.settle()
    return Outcome.of(cluster)


@story(nodes=1)
async def test_a_split_ends_although_writes_come_faster_than_the_throttle(cluster, _machine):
    async def write(count):
        await cluster.demand("POST", "/busy/_bulk_docs", {"docs": [{}] * count})

    await cluster.demand("PUT", "/_node/_local/_config/rebalance/max_documents_per_second", "100")
    await cluster.demand("PUT", "/busy?q=1")
    await write(400)
    await cluster.demand("POST", "/busy/_reshard", {"q": 2})
    written = 400
    while len(cluster.database("busy").shards) == 1:
        assert written < 30_000
        await write(40)
        written += 40
        await asyncio.sleep(0.1)
    assert (await cluster.demand("GET", "/busy"))["doc_count"] == written


@story(nodes=1)
async def test_a_burst_of_writes_does_not_lift_the_throttle(cluster, _machine):
    await cluster.demand("PUT", "/_node/_local/_config/rebalance/max_documents_per_second", "500")
    await cluster.demand("PUT", "/busy?q=1")
    await cluster.demand("POST", "/busy/_bulk_docs", {"docs": [{}] * 4000})
    await cluster.demand("POST", "/busy/_reshard", {"q": 2})
    began = cluster.loop.now
    await asyncio.sleep(4)
    await cluster.demand("POST", "/busy/_bulk_docs", {"docs": [{}] * 1500})
    while len(cluster.database("busy").shards) == 1:
        assert cluster.loop.now - began < 20
        await asyncio.sleep(0.1)
    assert cluster.loop.now - began > 5400 / 500


@story(nodes=3)
async def test_merged_copies_do_not_list_their_documents_to_each_other(cluster, *_):
    listed, lacking, storing = [], Receiver.lacking, Receiver.storing

    def counting(self, db, copy, rows):
        listed.extend(rows)
        return lacking(self, db, copy, rows)

    def counting_records(self, db, copy, source, page, *rest):
        listed.extend((each.change.id, each.change.stamp) for each in page.documents)
        return storing(self, db, copy, source, page, *rest)

    await cluster.demand("PUT", "/halves?q=2")
    await cluster.demand("POST", "/halves/_bulk_docs", {"docs": [{"_id": f"old{n}"} for n in range(1000)]})
    await cluster.settle()
    with patch.multiple(Receiver, lacking=counting, storing=counting_records):
        await cluster.demand("POST", "/halves/_reshard", {"q": 1})
        while len(cluster.database("halves").shards) == 2:
            await cluster.demand("POST", "/halves", {})
            await asyncio.sleep(0.01)
        await cluster.settle()
    assert sum(name.startswith("old") for name, _ in listed) == 3 * 1000


@story(nodes=3)
async def test_a_comparison_lists_at_the_pace_of_a_chore_beside_requests(cluster, *_):
    pages, call_bulk = defaultdict(list), Peers.call_bulk

    async def timing(self, node, message):
        if isinstance(message, Pull) and message.buckets:
            pages[message.source].append(cluster.loop.now)
        return await call_bulk(self, node, message)

    await cluster.demand("PUT", "/_node/_local/_config/rebalance/max_documents_per_second", "0")
    await cluster.demand("PUT", "/halves?q=2")
    await cluster.demand("POST", "/halves/_bulk_docs", {"docs": [{}] * 2000})
    await cluster.settle()
    # A write on its way makes digests differ now and then. This makes them differ always.
    salts = (b"%d" % n for n in count())
    with (
        compared_in_full(),
        patch.object(Peers, "call_bulk", timing),
        patch.object(source, "encode", lambda _: next(salts)),
        requests_suffer(),
    ):
        await cluster.demand("POST", "/halves/_reshard", {"q": 1})
        while len(cluster.database("halves").shards) == 2:
            await cluster.demand("POST", "/halves", {})
            await asyncio.sleep(0.01)
    assert len(pages) == 6
    for times in pages.values():
        assert (times[-1] - times[0]) / (len(times) - 1) > 0.004


@story(nodes=3)
async def test_two_layouts_do_not_pull_from_each_other_all_at_once(cluster, *_):
    began, pull = defaultdict(list), Transfer.pull

    async def timing(self, db, *rest):
        if db.shadow:
            began[self].append(cluster.loop.now)
        await pull(self, db, *rest)

    async def slow_verify(*_):
        await asyncio.sleep(1)
        return 0

    await cluster.demand("PUT", "/halves?q=4")
    with (
        compared_in_full(),
        patch.object(Transfer, "pull", timing),
        patch.object(Transfer, "verify", slow_verify),
        requests_suffer(),
    ):
        await cluster.demand("POST", "/halves/_reshard", {"q": 2})
        while len(cluster.database("halves").shards) > 2:
            await cluster.demand("POST", "/halves", {})
            await asyncio.sleep(0.05)
    assert len(began) == 3
    for times in began.values():
        gaps = [later - earlier for earlier, later in pairwise(times)]
        assert median(gaps) > 0.004


async def repeat_just_as_it_is_done(cluster, *request):
    await Workload(cluster).prepare(q=1)
    await cluster.settle()
    plan, done, repeated = Owner._plan_if_needed, asyncio.Event(), asyncio.Event()

    async def plan_and_linger(owner):
        was_due = owner._ledger.plan_due()
        await plan(owner)
        if was_due and not owner._ledger.plan_due():
            done.set()
            await repeated.wait()

    with patch.object(Owner, "_plan_if_needed", plan_and_linger):
        await cluster.demand(*request)
        await asyncio.wait_for(done.wait(), 60)
        await cluster.demand(*request)
        repeated.set()
    await cluster.settle()


@story(nodes=3)
async def test_a_repeated_change_of_membership_is_planned_for_again(cluster, first, *_):
    await repeat_just_as_it_is_done(cluster, "DELETE", f"/_cluster/nodes/{first.name}/drain")


@story(nodes=3)
async def test_a_repeated_request_to_reshard_is_planned_for_again(cluster, *_):
    await repeat_just_as_it_is_done(cluster, "POST", f"/{MAIN}/_reshard", {"q": 1})
