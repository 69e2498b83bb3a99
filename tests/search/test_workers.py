"""Queries that share a worker do not share each other's fate."""

import asyncio
import os
import time
from contextlib import suppress
from pathlib import Path

import pytest

from couchring.errors import BadRequest, CouchError
from couchring.search.workers import SearchWorkers
from tests.harness import ok


def echo(text):
    if text == "refuse":
        raise BadRequest("refused")
    if text == "die":
        os._exit(3)
    return text.encode()


def wait_for(path):
    Path(f"{path}.pid").write_text(str(os.getpid()))
    while not Path(path).exists():
        time.sleep(0.005)
    return b"waited"


def run(story):
    async def with_workers():
        workers = SearchWorkers(2)
        try:
            await asyncio.wait_for(story(workers), 60)
        finally:
            await workers.stop()

    asyncio.run(with_workers())


def test_each_of_many_gets_its_own_answer_or_error():
    async def story(workers):
        texts = [*map(str, range(20)), "refuse", *map(str, range(20)), "die", *map(str, range(20))]
        calls = (workers.query("db", echo, text) for text in texts)
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        shown = [each.error if isinstance(each, CouchError) else each.decode() for each in outcomes]
        assert shown == [{"refuse": "bad_request", "die": "timeout"}.get(text, text) for text in texts]

    run(story)


@pytest.mark.parametrize("abandoned", [False, True])
def test_a_slow_query_holds_up_no_other_and_ends_with_its_client(tmp_path, abandoned):
    async def story(workers):
        slow = asyncio.ensure_future(workers.query("db", wait_for, str(tmp_path / "go")))
        quick = await asyncio.gather(*(workers.query("db", echo, str(n)) for n in range(30)))
        assert quick == [b"%d" % n for n in range(30)]
        if not abandoned:
            (tmp_path / "go").touch()
            assert await slow == b"waited"
            return
        while not ((noted := tmp_path / "go.pid").exists() and noted.read_text()):
            await asyncio.sleep(0.01)
        slow.cancel()
        while Path(f"/proc/{noted.read_text()}").exists():
            await asyncio.sleep(0.01)

    run(story)


def test_indexes_cost_no_file_handles(lab):
    node = lab.server()

    for _ in range(5):
        db = node.create_db(q=1)
        db.save({"about": "whale"})
        ok(db.post("_index", json={"type": "text", "index": {}}))
        assert len(ok(db.post("_find", json={"selector": {"$text": "whale"}}))["docs"]) == 1
    pid = node.process.pid
    workers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    mapped, handles = "", []
    for each in (pid, *workers):
        # A worker that has grown is replaced, and a connection may close, at any moment.
        with suppress(FileNotFoundError, ProcessLookupError):
            mapped += Path(f"/proc/{each}/maps").read_text()
            for link in Path(f"/proc/{each}/fd").iterdir():
                with suppress(FileNotFoundError):
                    handles.append(str(link.readlink()))
    assert "indexes/search" in mapped
    assert any(each.startswith(str(node.data.resolve())) for each in handles)
    assert [each for each in handles if "indexes/search" in each] == []
