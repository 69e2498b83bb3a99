import asyncio
from types import SimpleNamespace

import pytest

from couchring.config.core import REROUTE_SECONDS
from couchring.errors import Misrouted
from couchring.quorum.leads import Attempts
from tests.simulation.loop import VirtualLoop


def test_slow_attempts_do_not_use_up_the_time_to_find_a_lead_but_refusals_do():
    db = SimpleNamespace(map_id=1)
    site = SimpleNamespace(catalog=SimpleNamespace(catch_up=lambda: asyncio.sleep(0), current=lambda db: db))

    async def story():
        attempts = Attempts(site)
        for _ in range(3):
            await attempts.again(db, Misrouted("moved"))
            await asyncio.sleep(2 * REROUTE_SECONDS)
        assert not attempts.insist
        with pytest.raises(Misrouted):
            for _ in range(1000):
                await attempts.again(db, Misrouted("moved"))
        assert attempts.insist

    VirtualLoop().run(story())
