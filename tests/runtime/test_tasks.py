import asyncio
import gc

from couchring.runtime.tasks import Tasks


def test_the_failure_of_shared_work_that_nobody_awaits_any_more_is_not_logged(caplog):
    async def fail():
        raise LookupError

    async def story():
        await asyncio.wait([Tasks().adopt(fail())])

    asyncio.run(story())
    gc.collect()
    assert caplog.records == []
