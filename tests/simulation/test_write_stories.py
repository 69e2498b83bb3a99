import asyncio

from tests.simulation.cluster import MAIN
from tests.simulation.stories import story


@story(nodes=3)
async def test_a_lead_that_thaws_drops_the_writes_that_went_elsewhere(cluster, *machines):
    """Done again, they would undo what their clients have done since."""
    await cluster.demand("PUT", f"/{MAIN}?q=1")
    lead, second, third = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
    await cluster.demand("PUT", f"/{MAIN}/first", {}, via=second)
    lead.process.freeze()
    made, _ = await asyncio.gather(
        cluster.demand("PUT", f"/{MAIN}/doc", {}, via=second),
        cluster.demand("PUT", f"/{MAIN}/_local/note", {"value": 1}, via=second),
    )
    await cluster.demand("POST", f"/{MAIN}/_purge", {"doc": [made["rev"]]}, via=second)
    await cluster.demand("PUT", f"/{MAIN}/_local/note", {"value": 2}, via=second)
    cluster.cut({(lead.name, second.name), (lead.name, third.name)})
    lead.process.thaw()
    await asyncio.sleep(3)
    cluster.cut(set())
    await cluster.settle()
    assert (await cluster.demand("GET", f"/{MAIN}/_local/note"))["value"] == 2
    assert (await cluster.request("GET", f"/{MAIN}/doc")).status == 404
