import asyncio
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from couchring.cluster.messages import State
from couchring.config.core import REROUTE_SECONDS
from couchring.errors import Misrouted
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.quorum.leads import Attempts, Leads
from tests.simulation.loop import VirtualLoop


def test_slow_attempts_do_not_use_up_the_time_to_find_a_lead_but_refusals_do():
    db = SimpleNamespace(map_id=1)
    catalog = SimpleNamespace(catch_up=lambda: asyncio.sleep(0), current=lambda db: db)

    async def story():
        attempts = Attempts(catalog)
        for _ in range(3):
            await attempts.again(db, Misrouted("moved"))
            await asyncio.sleep(2 * REROUTE_SECONDS)
        assert not attempts.force_lead
        with pytest.raises(Misrouted):
            for _ in range(1000):
                await attempts.again(db, Misrouted("moved"))
        assert attempts.force_lead

    VirtualLoop().run(story())


@pytest.mark.parametrize("turns", [1, 2])
def test_a_claim_under_an_old_map_gives_way_to_one_under_the_new(turns):
    shards = (Shard(0, 2**32 - 1, (Copy(1, "a"),)),)
    old = Database(
        name="db", id="00", created=0, q=1, n=1, map_id=1, next_copy_id=2, shards=shards, security={}
    )
    new, current = replace(old, map_id=2), [old]
    copy = SimpleNamespace(id=1, prefix=b"", led_in=None)

    def check(db):
        if db is not current[-1]:
            raise Misrouted("moved")

    peers = SimpleNamespace(view=1, doubt=lambda: None, state_of=lambda _: State.SERVING)
    store = SimpleNamespace(copy=lambda *_: copy)
    leads = Leads(store, peers, None, SimpleNamespace(check=check), None)

    async def story():
        overtaken = asyncio.create_task(leads.claim(old, [1]))
        for _ in range(turns):
            await asyncio.sleep(0)
        current.append(new)
        assert await leads.claim(new, [1]) == [copy]
        with pytest.raises(Misrouted):
            await overtaken

    VirtualLoop().run(story())
