"""How cost grows with documents, shards, databases, feeds and revisions. Linux only.

python -m benchmarks.scale [NAME ...]
"""

import argparse
import re
import resource
import socket
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec

from benchmarks.compare import rest
from benchmarks.load import hammer, hammer_while, head_for
from benchmarks.workloads import CONNECTIONS, Workloads, reading
from tests.harness import Lab, Node, eventually, ok

SECONDS = 3
ROUNDS = 5
AFTER_START_SECONDS = 30
"""A node serves before the work of its start is done, so that work is counted apart from idling."""
IDLE_SECONDS = 30


def megabytes(node: Node) -> tuple[int, int]:
    """The node and its workers: their own memory, and that with the files that they have mapped."""
    pid = node.process.pid
    own = resident = 0
    command = Path(f"/proc/{pid}/cmdline").read_bytes()
    for each in [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]:
        try:
            # Between its fork and its exec, a worker shows the node's own pages as its own.
            if each != pid and Path(f"/proc/{each}/cmdline").read_bytes() == command:
                continue
            status = dict(re.findall(r"(\w+):\s+(\d+) kB", Path(f"/proc/{each}/status").read_text()))
        except OSError:
            continue
        own, resident = own + int(status.get("RssAnon", 0)), resident + int(status.get("VmRSS", 0))
    return own >> 10, resident >> 10


@contextmanager
def peaks(nodes: list[Node]) -> Iterator[None]:
    start, most, done = [megabytes(node) for node in nodes], [], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            most.extend(map(megabytes, nodes))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        try:
            yield
        finally:
            done.set()
    (own, resident), (own_before, before) = (map(max, zip(*each, strict=True)) for each in (most, start))
    print(f"  memory: {own_before} to {own} MB, or {before} to {resident} MB with mapped files")


def cpu_seconds(node: Node) -> float:
    fields = Path(f"/proc/{node.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


def by_turns(sides: list[Workloads], name: str) -> None:
    """Short rounds, and the median of their ratios: the speed of a shared machine drifts."""
    rounds = [
        [rest() or getattr(side, name)().per_second for side in sides]
        for _ in range(ROUNDS if name in Workloads.REPEATABLE else 1)
    ]
    first, second = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(one / other for one, other in rounds)
    print(f"  {name}: {first:,.0f}/s, then {second:,.0f}/s: {ratio:.2f} times the cost")


def side_by_side(lab: Lab, names: tuple[str, ...], *shapes: tuple[int, int]) -> None:
    nodes = [lab.server() for _ in shapes]
    sides = [Workloads([node.admin_url], *shape, 1) for node, shape in zip(nodes, shapes, strict=True)]
    with peaks(nodes):
        for name in names:
            by_turns(sides, name)


def documents(lab: Lab) -> None:
    """100,000 documents, then 1,000,000."""
    side_by_side(lab, Workloads.NAMES[:-1], (2, 100_000), (2, 1_000_000))


def shards(lab: Lab) -> None:
    """Q=2, then Q=64."""
    side_by_side(
        lab, ("bulk_write", "doc_read", "view_build", "view_page", "doc_write"), (2, 100_000), (64, 100_000)
    )


def put_all(nodes: list[Node], paths: list[str], body: bytes) -> None:
    hammer_while(
        [node.admin_url for node in nodes],
        lambda: ("PUT", paths.pop(), body, b'"ok"'),
        24,
        lambda: bool(paths),
    )


def many_databases(nodes: list[Node], count: int) -> None:
    put_all(nodes, [f"/d{number}" for number in range(count)], b"")
    put_all(nodes, [f"/d{number}/doc" for number in range(count)], b"{}")
    rest()
    node = nodes[-1]
    node.kill()
    began = time.monotonic()
    node.start()
    assert ok(node.db(f"d{count // 2}").get("doc"))["_id"] == "doc"
    print(f"  serves again {time.monotonic() - began:.1f} s after kill -9", end="")
    eventually(lambda: node.status()["settled"], "a settled cluster", 600)
    print(f", and is settled after {time.monotonic() - began:.1f} s")
    time.sleep(AFTER_START_SECONDS)
    starting = cpu_seconds(node)
    print(f"  the start and the next {AFTER_START_SECONDS} s: {starting:.1f} s of processor time")
    time.sleep(IDLE_SECONDS)
    share = (cpu_seconds(node) - starting) / IDLE_SECONDS
    files = len(list(Path(f"/proc/{node.process.pid}/fd").iterdir()))
    print(f"  idle: {share:.1%} of a core, {files} files, {megabytes(node)[0]} MB")


def databases(lab: Lab) -> None:
    """100,000 databases of one document on one node."""
    many_databases([lab.server()], 100_000)


def cluster_databases(lab: Lab) -> None:
    """20,000 databases of one document on three nodes."""
    many_databases(list(lab.cluster(3)), 20_000)


def search_databases(lab: Lab) -> None:
    """10,000 databases with a search index each, on one node."""
    node, names = lab.server(), [f"d{number}" for number in range(10_000)]
    design = {"nouveau": {"i": {"index": "function (doc) { index('text', 'default', doc.text) }"}}}
    put_all([node], [f"/{name}?q=1" for name in names], b"")
    put_all([node], [f"/{name}/doc" for name in names], b'{"text": "word"}')
    put_all([node], [f"/{name}/_design/d" for name in names], msgspec.json.encode(design))
    hammer_while(
        [node.admin_url],
        lambda: ("GET", f"/{names.pop()}/_design/d/_nouveau/i?q=word", b"", b'"id":"doc"'),
        8,
        lambda: bool(names),
    )
    process = Path(f"/proc/{node.process.pid}")
    children = process / f"task/{node.process.pid}/children"
    eventually(lambda: not children.read_text(), "the workers to end", 600)
    print(f"  at rest: {len(list((process / 'fd').iterdir()))} files, {megabytes(node)[0]} MB")


def feeds(lab: Lab) -> None:
    """Writes to one database on an idle node, then on one where 10,000 feeds wait on 1,000 others."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    idle, node = lab.server(), lab.server()
    for number in range(1000):
        ok(node.http.put(f"/d{number}"))
    with ExitStack() as stack, peaks([node]):
        for number in range(10_000):
            feed = stack.enter_context(socket.create_connection(("127.0.0.1", node.port), timeout=60))
            line = b"GET /d%d/_changes?feed=continuous&heartbeat=30000 HTTP/1.1\r\n" % (number % 1000)
            feed.sendall(line + head_for(node.admin_url) + b"\r\n")
            assert feed.recv(1000).startswith(b"HTTP/1.1 200")
        by_turns([Workloads([each.admin_url], 2, 0, 1) for each in (idle, node)], "doc_write")
        node.db("d999").save({"_id": "wakes"})
        assert b"wakes" in feed.recv(1000)


def revisions(lab: Lab) -> None:
    """One update of a document with 10, 100 and 1,000 revisions, and as many conflicts."""
    db = lab.server().create_db()
    for count in (10, 100, 1000):
        long = [
            {
                "_id": f"long{count}",
                "_revisions": {"start": count, "ids": [f"{n:032x}" for n in range(count)]},
            }
        ]
        wide = [{"_id": f"wide{count}", "_rev": f"1-{n:032x}"} for n in range(count)]
        ok(db.post("_bulk_docs", json={"new_edits": False, "docs": long + wide}))
        for doc in (ok(db.get(f"{kind}{count}")) for kind in ("long", "wide")):
            seconds = []
            for _ in range(9):
                began = time.perf_counter()
                doc["_rev"] = db.save(doc)
                seconds.append(time.perf_counter() - began)
            print(f"  {doc['_id']}: {1000 * statistics.median(seconds):.1f} ms")


def background(lab: Lab) -> None:
    """The p99 of point reads while other work goes on."""
    node = lab.server()
    workloads = Workloads([node.admin_url], 2, 100_000, SECONDS)
    workloads.bulk_write()
    docs = [{"_id": f"other{n}", **reading(n)} for n in range(120_000)]
    other, bulk = node.create_db(), msgspec.json.encode({"docs": docs})

    def compact() -> None:
        ok(other.post("_compact", json={}), 202)
        eventually(lambda: not ok(other.get(""))["compact_running"])

    def during(name: str, work: Callable[[], object]) -> None:
        rest()
        with ThreadPoolExecutor(1) as pool:
            working = pool.submit(work)
            rate = hammer_while(
                workloads.urls, workloads.ask_for_a_document, CONNECTIONS, lambda: not working.done()
            )
        print(f"  {name}: {rate.p99_ms:.1f} ms at {rate.per_second:,.0f}/s")
        working.result()

    rest()
    usual = hammer(workloads.urls, workloads.ask_for_a_document, CONNECTIONS, SECONDS)
    print(f"  usual: {usual.p99_ms:.1f} ms at {usual.per_second:,.0f}/s")
    during("a view build", workloads.view_build)
    during(
        f"a _bulk_docs of {len(bulk) >> 20} MB",
        lambda: workloads.call("POST", other.path + "/_bulk_docs", bulk),
    )
    revs = other.revisions()
    other.save_all({**doc, "_rev": revs[doc["_id"]]} for doc in docs[:30_000])
    during("a compaction", compact)


def attachment(lab: Lab) -> None:
    """An attachment of 1 GB goes in, reaches three copies, and comes out."""
    cluster, piece = lab.cluster(3), msgspec.msgpack.encode([reading(n) for n in range(4000)])[:1_000_000]
    db = cluster.create_db()
    with peaks(list(cluster)):
        began = time.monotonic()
        ok(db.put("doc/file?w=3", content=(piece for _ in range(1000)), timeout=600), 201)
        stored = time.monotonic()
        with db.via(cluster[1]).stream("GET", "doc/file") as response:
            assert [each == piece for each in response.iter_bytes(len(piece))] == [True] * 1000
        print(f"  in: {stored - began:.0f} s, out: {time.monotonic() - stored:.0f} s")


def main() -> None:
    known = {
        each.__name__: each
        for each in (
            documents,
            shards,
            databases,
            cluster_databases,
            search_databases,
            feeds,
            revisions,
            background,
            attachment,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    for name in parser.parse_args().names or known:
        print(f"{name}: {known[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
            known[name](lab)


if __name__ == "__main__":
    main()
