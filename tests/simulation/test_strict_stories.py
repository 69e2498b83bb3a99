"""A listing, a feed or a list of databases with `strict=true` has all that was acknowledged, or is a 503."""

import asyncio
from collections import Counter
from itertools import count, permutations

from tests.simulation.stories import story

_READS = {"_all_docs": "", "_changes": "", "_local_docs": "_local/"}


@story(nodes=3)
async def test_strict_reads_while_links_are_cut_and_mended(cluster, *machines):
    await cluster.demand("PUT", "/shop?q=3")
    await cluster.settle()
    one, two, three = (machine.name for machine in machines)
    alone = {pair for pair in permutations((one, two, three), 2) if three in pair}
    numbers, statuses = count(), Counter()
    for cut in ({(one, two), (two, one)}, set(), alone, set()):
        cluster.cut(cut)
        for writer in machines * 4:
            for path, prefix in _READS.items():
                doc_id = f"{prefix}doc{next(numbers)}"
                if (await cluster.request("PUT", f"/shop/{doc_id}", {}, via=writer)).status != 201:
                    continue
                reads = (cluster.request("GET", f"/shop/{path}?strict=true", via=each) for each in machines)
                for read in await asyncio.gather(*reads):
                    statuses[read.status] += 1
                    assert read.status == 503 or f'"{doc_id}"'.encode() in read.body, (cut, read)
            await asyncio.sleep(0.2)
    assert statuses.keys() == {200, 503} and statuses[200] > statuses[503]


@story(nodes=3)
async def test_a_node_that_has_missed_a_database_does_not_deny_it(cluster, *machines):
    first, _, last = machines
    await cluster.settle()
    cluster.etcd.set_unreachable({last.name})
    cluster.cut({pair for pair in permutations((each.name for each in machines), 2) if last.name in pair})
    await asyncio.sleep(4)
    await cluster.demand("PUT", "/late", via=first)
    assert (await cluster.request("GET", "/late", via=last)).status == 404
    for target in ("/_all_dbs", "/late", "/late/_security", "/late/_changes"):
        assert (await cluster.request("GET", f"{target}?strict=true", via=last)).status == 503
    cluster.cut(set())
    while (listed := await cluster.request("GET", "/_all_dbs?strict=true", via=last)).status == 503:
        await asyncio.sleep(0.001)
    assert "late" in listed.json
    cluster.etcd.set_unreachable(set())
