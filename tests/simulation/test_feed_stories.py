from unittest.mock import patch

from couchring.handoff.transfer import Transfer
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
    with patch.object(Transfer, "_source_in", lambda self, _, shard: shard.copy_on(self._site.name)):
        await lag_through_a_split_and_lose_the_lead(cluster)
