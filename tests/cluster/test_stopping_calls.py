"""A call that only reads ends at the peer when its caller gives up."""

import asyncio

import pytest

from couchring.cluster.link import StopCall
from couchring.cluster.messages import Call
from couchring.runtime.work import Work, current_owner, current_work, hold
from tests.cluster.test_peers import Double, pair

pytestmark = pytest.mark.anyio


class Scan(Call[None]):
    wire_name = "Scan"
    stoppable = True


class Save(Call[None]):
    wire_name = "Save"


async def started(caller, peer, kind):
    """The caller's end of a call that hangs, and the task of its handler."""
    handler = asyncio.get_running_loop().create_future()

    async def hang(_call, _sender):
        hold(1000)
        handler.set_result((asyncio.current_task(), current_owner()))
        await asyncio.Event().wait()

    peer.serve(kind, hang)
    reply = caller.send(peer.name, kind())
    return reply, *await handler


async def test_a_read_stops_at_the_peer_and_a_write_goes_on():
    async with pair() as (a, b, _):
        await a.reach("b")
        work = Work(a.capacity)
        work.user, work.db, work.heavy = "ann", "orders", True
        token = current_work.set(work)
        scan, scanning, owner = await started(a, b, Scan)
        current_work.reset(token)
        save, saving, _ = await started(a, b, Save)
        assert (owner, b.capacity.budget.used) == (("ann", "orders"), 1000)
        save.cancel()
        scan.cancel()
        await asyncio.wait([scanning], timeout=60)
        assert await a.call("b", Double(2)) == 4
        assert (scanning.cancelled(), saving.done(), b.capacity.budget.used) == (True, False, 0)


async def test_a_read_stops_when_its_caller_goes_down():
    async with pair() as (a, b, _):
        await a.reach("b")
        scan, scanning, _ = await started(a, b, Scan)
        await a.stop()
        await asyncio.wait([scanning], timeout=60)
        assert scan.exception() and scanning.cancelled()


async def test_a_peer_that_does_not_know_how_to_stop_stays_linked(monkeypatch, caplog):
    async with pair() as (a, b, _):
        await a.reach("b")
        scan, scanning, _ = await started(a, b, Scan)
        view = a.view
        monkeypatch.setattr(StopCall, "wire_name", "Unknown")
        scan.cancel()
        await asyncio.sleep(0)
        monkeypatch.undo()
        assert await a.call("b", Double(2)) == 4
        assert (a.view, scanning.done()) == (view, False)
        assert not [record for record in caplog.records if record.levelname == "ERROR"]
