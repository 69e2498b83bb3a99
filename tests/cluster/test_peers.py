"""The peer channel over real sockets."""

import asyncio
import contextlib
import random
import sys
import tracemalloc
from functools import partial

import pytest
import uvloop

from couchring.cluster.link import Link
from couchring.cluster.messages import Call, State
from couchring.cluster.peers import Peers
from couchring.errors import Conflict, PeerDown
from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity
from tests.harness import free_port


class Double(Call[int]):
    wire_name = "Double"
    number: int


class Hang(Call[None]):
    wire_name = "Hang"


class Measure(Call[int]):
    wire_name = "Measure"
    data: bytes


def double(call, _sender):
    if call.number < 0:
        raise Conflict("negative")
    return 2 * call.number


@contextlib.asynccontextmanager
async def pair(secrets=(b"s", b"s"), clusters=("c", "c")):
    ports = {"a": free_port(), "b": free_port()}
    nodes = []
    for name, secret, cluster in zip(ports, secrets, clusters, strict=True):
        peers = Peers(
            name,
            partial(list, [secret]),
            name.encode(),
            Environment(),
            lambda: 0,
            Capacity(lambda: 1 << 20, lambda: 10),
        )
        peers.cluster = cluster
        peers.addresses = {other: ("127.0.0.1", port) for other, port in ports.items() if other != name}
        peers.serve(Double, double)
        peers.serve(Hang, lambda *_: asyncio.Event().wait())
        await peers.start(("127.0.0.1", ports[name]))
        nodes.append(peers)
    try:
        yield *nodes, ports["a"]
    finally:
        for peers in nodes:
            await peers.stop()
        await asyncio.sleep(0.01)


def story(function):
    def test():
        asyncio.run(function())

    return test


def test_a_large_call_is_copied_only_to_encode_receive_and_decode_it():
    data = random.randbytes(8 << 20)

    async def told():
        async with pair() as (a, b, _):
            b.serve(Measure, lambda call, _: tracemalloc.get_traced_memory()[1] if call.data == data else 0)
            await a.reach("b")
            tracemalloc.start()
            try:
                calls = [a.send("b", each) for each in (Double(1), Measure(data), Double(2))]
                tracemalloc.reset_peak()
                encoded = tracemalloc.get_traced_memory()[0]
                before, peak, after = await asyncio.gather(*calls)
            finally:
                tracemalloc.stop()
        assert (before, after) == (2, 4)
        assert 0 < peak < encoded + 1.5 * len(data)

    uvloop.run(told())


@story
async def test_large_and_small_frames_that_follow_each_other_are_all_read():
    sizes = [300_000, 0, 700_000, 262_100, 1, 262_200, 2_000_000, 5] * 3
    async with pair() as (a, b, _):
        b.serve(Measure, lambda call, _: call.data.count(b"x"))
        await a.reach("b")
        calls = []
        for size in sizes:
            calls.append(a.send("b", Measure(b"x" * size)))
            a._links["b"].flush()
        assert await asyncio.gather(*calls) == sizes


@pytest.mark.anyio
async def test_the_buffer_of_a_large_frame_does_not_grow_again_and_again(monkeypatch):
    sizes, receive = set(), Link.data_received

    def measured(link, data):
        receive(link, data)
        sizes.add(sys.getsizeof(link._inbox) >> 20)

    monkeypatch.setattr(Link, "data_received", measured)
    async with pair() as (a, b, _):
        b.serve(Measure, lambda call, _: len(call.data))
        await a.reach("b")
        assert await a.call("b", Measure(bytes(8 << 20))) == 8 << 20
    assert sizes == {0, 8}


@story
async def test_calls_go_both_ways_and_errors_keep_their_kind():
    async with pair() as (a, b, _):
        assert await asyncio.gather(*(b.call("a", Double(n)) for n in range(500))) == list(range(0, 1000, 2))
        assert await a.call_bulk("b", Double(4)) == 8
        with pytest.raises(Conflict, match="negative"):
            await a.call("b", Double(-1))


@story
async def test_a_large_call_is_answered_when_only_the_second_connection_fails():
    async with pair() as (a, _, _):
        await a.reach("b")
        a.addresses["b"] = "127.0.0.1", free_port()
        assert await a.call_bulk("b", Double(4)) == 8


@story
async def test_a_call_fails_when_its_peer_goes():
    async with pair() as (a, b, _):
        call = b.send("a", Hang())
        await b.call("a", Double(1))
        await a.stop()
        with pytest.raises(PeerDown):
            await call
        assert b.state_of("a") is State.DOWN


@story
async def test_a_peer_knows_a_new_state_before_it_runs_the_next_call():
    async with pair() as (a, b, _):
        view = a.view
        b.set_state(State.LEAVING)
        await b.call("a", Double(1))
        assert (a.state_of("b"), a.view > view) == (State.LEAVING, True)


@story
async def test_nodes_with_different_secrets_or_clusters_never_link():
    for difference in ({"secrets": (b"s", b"t")}, {"clusters": ("c", "d")}):
        async with pair(**difference) as (a, b, _):
            await a.reach("b")
            assert (a.up(), b.up()) == ([], [])


@story
async def test_a_refused_secret_is_told_from_a_broken_connection():
    async def hang_up(reader, writer):
        writer.write(b"couchring/1\n" + bytes(16))
        await reader.readexactly(60)
        writer.close()

    async with (
        pair(secrets=(b"s", b"t")) as (_, b, port),
        await asyncio.start_server(hang_up, "127.0.0.1", 0) as rude,
    ):
        assert (await b.knock("a", ("127.0.0.1", port))).rebuffed
        assert not (await b.knock("a", rude.sockets[0].getsockname())).rebuffed


@story
async def test_a_stranger_gets_a_nonce_and_at_most_zeros():
    rng = random.Random(0)
    async with pair() as (_, b, port):
        for noise in (
            b"GET / HTTP/1.1\r\n\r\n",
            *(b"couchring/1\n" + rng.randbytes(48 + n) for n in range(20)),
        ):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            assert (await reader.readexactly(28)).startswith(b"couchring/1\n")
            writer.write(noise)
            with contextlib.suppress(ConnectionResetError):
                assert not any(await reader.read())
            writer.close()
        assert await b.call("a", Double(2)) == 4
