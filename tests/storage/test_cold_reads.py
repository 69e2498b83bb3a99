"""When reads leave the loop, on a clock and with durations that the test gives."""

import asyncio
import threading
import time
from concurrent.futures import Future
from contextlib import closing
from unittest.mock import patch

import pytest

from couchring.errors import Interrupted
from couchring.storage.cold_reads import LARGE_AT_ONCE, LOOKUP_ALLOWANCE, THREADS, ColdReads
from couchring.storage.preemption import Preemption

CACHED, SLOW = 4e-6, 0.008


class Device:
    def __init__(self):
        self.now, self.on_loop, self.preempted = 0.0, 0, 0.0
        self.reads = ColdReads(lambda: self.now, lambda: self.preempted)

    def get(self, seconds, database=b"a"):
        self.on_loop += threading.current_thread() is threading.main_thread()
        self.reads.note(database, seconds, LOOKUP_ALLOWANCE)

    def run(self, durations, database=b"a"):
        """How many of the reads were made on the loop."""
        self.on_loop = 0
        done = asyncio.run(self.reads.run(database, lambda: [self.get(each, database) for each in durations]))
        assert len(done) == len(durations)
        return self.on_loop


@pytest.fixture
def device():
    device = Device()
    yield device
    device.reads.close()


def test_cached_reads_stay_on_the_loop_though_the_process_loses_its_core_at_times(device):
    assert device.run(([CACHED] * 200 + [0.05]) * 10) == 2010


def test_time_that_other_processes_had_the_core_is_no_wait_for_the_disk(device):
    device.preempted = SLOW
    assert device.run([SLOW] * 500) == 500
    assert device.run([2 * SLOW] * 500) == 3


def test_queries_that_read_nothing_from_the_disk_stop_asking_the_system_about_preemption():
    asked = []
    with closing(ColdReads(preempted=lambda: asked.append(0) or 0.0)) as reads:
        reads.note(b"a", SLOW, LOOKUP_ALLOWANCE)
        assert all(reads.on_loop(b"a", list) for _ in range(1000))
    assert len(asked) < 100


def test_a_sleep_is_never_taken_for_preemption():
    preemption = Preemption()
    assert preemption.seconds() == 0
    time.sleep(0.02)
    assert preemption.seconds() == 0


def test_a_cold_database_leaves_the_loop_alone_and_comes_back(device):
    assert device.run([SLOW] * 500) == 3
    assert device.run([SLOW] * 500) == 0
    assert device.run([CACHED] * 10, b"b") == 10
    device.now += 1
    assert device.run([SLOW] * 500) == 1
    device.now += 1
    assert device.run([CACHED] * 500) == 500


def test_many_cold_databases_do_not_each_try_the_loop(device):
    assert sum(device.run([SLOW] * 5, bytes([number])) for number in range(50)) == 7


@pytest.mark.parametrize("slow_from", [0, 1, 10, 95])
def test_a_scan_that_turns_cold_gives_each_item_once(device, slow_from):
    def after(last):
        for item in range(0 if last is None else last + 1, 100):
            device.get(SLOW if item >= slow_from else CACHED)
            yield item

    async def scan():
        return [item async for run in device.reads.runs(b"a", after, first=2, most=8) for item in run]

    assert asyncio.run(scan()) == list(range(100))
    assert device.on_loop == slow_from + 3


def most_at_once(reads, database):
    """How many of a crowd of reads are handed to threads together."""

    async def crowd():
        with patch.object(reads._threads, "submit", side_effect=lambda _: Future()) as submit:
            tasks = [asyncio.create_task(reads.in_thread(database, list)) for _ in range(3 * THREADS)]
            for _ in range(10 * THREADS):
                await asyncio.sleep(0)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            return submit.call_count

    return asyncio.run(crowd())


def test_after_a_large_value_its_database_has_few_threads_for_a_while(device):
    device.reads.note(b"a", SLOW, LOOKUP_ALLOWANCE, 7_000_000)
    assert most_at_once(device.reads, b"a") == LARGE_AT_ONCE
    assert most_at_once(device.reads, b"b") == THREADS
    device.now += 1
    assert most_at_once(device.reads, b"a") == THREADS


def test_cold_reads_wait_side_by_side(device):
    together = threading.Barrier(THREADS, timeout=60)

    async def clients():
        return await asyncio.gather(*(device.reads.in_thread(b"a", together.wait) for _ in range(THREADS)))

    assert sorted(asyncio.run(clients())) == list(range(THREADS))


def test_a_thread_stops_reading_when_its_client_goes_and_none_starts_after_a_close(device):
    begun, gone, made = threading.Event(), threading.Event(), []

    def read():
        begun.set()
        gone.wait(60)
        made.extend(device.get(SLOW) for _ in range(100))

    async def story():
        client = asyncio.create_task(device.reads.in_thread(b"a", read))
        await asyncio.to_thread(begun.wait, 60)
        client.cancel()
        await asyncio.wait([client])
        gone.set()
        device.reads.close()
        with pytest.raises(Interrupted):
            await device.reads.in_thread(b"a", read)

    asyncio.run(story())
    assert not made
