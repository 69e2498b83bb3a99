"""Limits, isolation, and the lives of worker processes."""

import asyncio
import os
import signal
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from couchring.documents.json import to_text
from couchring.errors import BadRequest, CouchError, Unavailable
from couchring.javascript.pool import Pool
from tests.harness import eventually
from tests.javascript.calls import mapped, program, rows

pytestmark = pytest.mark.anyio

FINE = "function (doc) { emit(1, 2) }"
ENDLESS = "function () { for (;;); }"


def state(pid):
    """The kernel's letter for a process, or nothing once it is gone."""
    return subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout[:1]


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("for (;;) try { for (;;); } catch (e) {}", "timed out after 0.3 seconds"),
        ("/(a+)+$/.test('a'.repeat(60) + 'b')", "timed out"),
        ("for (;;) (7n ** 300000n).toString()", "timed out"),
        ("emit({toJSON() { for (;;); }})", "timed out"),
        ("var all = []; for (;;) all.push({})", "bytes of memory"),
        ("for (globalThis.all = []; ; ) all.push([1])", "bytes of memory"),
        ("'x'.repeat(1e8)", "bytes of memory"),
        ("(function again() { again() })()", "recursed too deeply"),
        ("for (;;) emit(doc, doc)", "over 100 rows"),
        ("for (var a = [], i = 0; i < 2000; i++) a = [a]; emit(a)", "unusable result: it is nested"),
    ],
)
async def test_a_runaway_gets_a_clear_error_and_the_next_call_works(limited, body, reason):
    with pytest.raises(CouchError, match=reason) as raised:
        await rows(limited, f"function (doc) {{ {body} }}")
    assert (raised.value.status, raised.value.error) == (500, "os_process_error")
    assert await rows(limited, FINE) == [[1, 2]]


async def test_a_runaway_outside_the_function_does_not_compile(limited):
    assert "timed out" in await limited.check("for (;;); function () {}")


async def test_the_time_limit_is_for_one_document_not_the_batch(limited):
    source = "function (doc) { for (var end = Date.now() + 30; Date.now() < end; ); emit(doc.n) }"
    assert await mapped(limited, [source], [{"n": n} for n in range(25)]) == [
        [[[n, None]]] for n in range(25)
    ]


async def test_databases_share_no_state(js):
    source = "function () { emit(globalThis.seen, [].seen); seen = Array.prototype.seen = 1 }"
    assert await rows(js, source, scope="one") == [[None, None]]
    assert await rows(js, source, scope="two") == [[None, None]]
    assert await rows(js, source, scope="one") == [[1, 1]]


async def test_nothing_of_the_host_or_the_runtime_is_in_reach(js):
    names = ["std", "os", "print", "gc", "fetch", "process", "askNode", "design", "emitted", "designJson"]
    source = f"function () {{ emit([{','.join(f'typeof {name}' for name in names)}]) }}"
    assert await rows(js, source) == [[["undefined"] * len(names), None]]


async def calls_so_far(js, count, ballast=0):
    """Of each of that many validation functions, since it was last compiled."""
    source = f"var n = 0, kept = new Uint8Array({ballast}); () => {{ throw {{forbidden: ++n}} }}"
    designs = [program(f"db{n}", validate_doc_update=source) for n in range(count)]
    return [(await js.validate(each, [(b"{}", None)], {}, {}))[0].reason for each in designs]


async def test_a_worker_keeps_200_small_functions(limited):
    assert await calls_so_far(limited, 200) == [1] * 200
    assert await calls_so_far(limited, 200) == [2] * 200


async def test_functions_that_do_not_all_fit_are_recompiled_only_in_part(limited):
    await calls_so_far(limited, 56, ballast=1 << 20)
    assert set(await calls_so_far(limited, 56, ballast=1 << 20)) == {1, 2}


async def test_endless_builds_and_shows_do_not_hold_up_validation(js):
    show = program(shows={"s": ENDLESS})
    hogs = [asyncio.create_task(rows(js, ENDLESS, scope=f"db{n}")) for n in range(20)]
    hogs += [asyncio.create_task(js.show(show, "s", None, {"headers": {}})) for _ in range(20)]
    await asyncio.sleep(0)
    assert await js.validate(program(validate_doc_update="() => {}"), [(b"{}", None)], {}, {}) == [None]
    assert not any(hog.done() for hog in hogs)
    for hog in hogs:
        hog.cancel()
    await asyncio.wait(hogs)
    await until(lambda: not any(state(pid) == "R" for pid in js.pids()))


async def test_workers_start_on_demand_and_stop_when_idle():
    pool = Pool(2, 2, patience=None, idle_seconds=0.01)
    assert pool.pids() == []
    async with pool.lend(program()) as worker:
        assert pool.pids() == [worker.pid]
    await until(lambda: not pool.pids())
    assert not state(worker.pid)
    await pool.stop()


async def test_a_full_pool_refuses_in_the_end():
    pool = Pool(1, 1, patience=0.01)
    async with pool.lend(program("one")):
        with pytest.raises(Unavailable):
            async with pool.lend(program("two")):
                pass
    async with pool.lend(program("two")) as worker:
        assert worker.reusable
    await pool.stop()


async def test_a_worker_that_was_killed_while_idle_is_replaced(limited):
    await rows(limited, FINE)
    [pid] = limited.pids()
    os.kill(pid, signal.SIGKILL)
    await until(lambda: state(pid) in ("Z", ""))
    assert await rows(limited, FINE) == [[1, 2]]


async def test_a_worker_that_has_grown_is_replaced(js):
    await rows(js, FINE)
    before = set(js.pids())
    await rows(js, "function () { kept = new Uint8Array(50e6).fill(1) }")
    await until(lambda: before - set(js.pids()))
    assert await rows(js, FINE) == [[1, 2]]


async def test_python_functions_run_in_another_process(js):
    assert zlib.decompress(await js.call(zlib.compress, b"text")) == b"text"
    with pytest.raises(BadRequest, match="invalid UTF-8 at byte 1"):
        await js.call(to_text, b"a\xff")


NODE = """
import asyncio
from couchring.config.values import Config
from couchring.javascript.engine import JavaScript

async def main():
    js = JavaScript(Config({"couchdb": {"os_process_timeout": "100000"}}))
    await asyncio.gather(js.check("() => {}"), js.check("() => 1"))
    endless = asyncio.create_task(js.check("for (;;);"))
    await asyncio.sleep(0.1)
    print(*js.pids(), flush=True)
    await endless

asyncio.run(main())
"""


def test_busy_and_idle_workers_end_with_a_killed_node():
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", NODE], stdout=subprocess.PIPE, cwd=root) as node:
        try:
            pids = [int(pid) for pid in node.stdout.readline().split()]
            eventually(lambda: sorted(map(state, pids)) == ["R", "S"], "one busy and one idle worker")
        finally:
            node.kill()
    eventually(lambda: all(state(pid) in ("Z", "") for pid in pids), "the workers to end")
