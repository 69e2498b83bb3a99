"""What the worst requests of one user do to a writer to another database, on three local nodes.

python -m benchmarks.abuse [CASE...]

Each case gets a new cluster. To add one, write a function like those below and mark it with `@case`.
"""

import argparse
import json
import random
import resource
import socket
import sys
import threading
import time
from base64 import b64encode
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from statistics import median

import httpx

from benchmarks.foreground import beside, peak_megabytes
from benchmarks.load import hammer
from benchmarks.reshard import new_lab
from tests.harness import Cluster, ok

MEMBER, OUTSIDER, WRITER = ("member", "pear"), ("outsider", "plum"), ("writer", "fig")
LONGEST_WAIT_MS = 250
MOST_MEGABYTES = 1024
SLOW_READ_SECONDS = 0.008
AFTERMATH_SECONDS = 3
"""The writer goes on for so long after a case, which may have left work behind."""


class Scene:
    """A cluster with a database `db`, of which MEMBER is a member and OUTSIDER is not."""

    def __init__(self, cluster: Cluster, sockets: ExitStack) -> None:
        self.cluster, self.node, self._sockets = cluster, cluster[0], sockets
        for name, password in (MEMBER, OUTSIDER, WRITER):
            user = {"name": name, "password": password, "roles": [], "type": "user"}
            ok(self.node.http.put(f"/_users/org.couchdb.user:{name}", json=user), 201)
        for name, member in (("abused", MEMBER), ("other", WRITER)):
            ok(self.node.create_db(name, q=6).put("_security", json={"members": {"names": [member[0]]}}))
        self.db = self.node.db("abused")
        """As the admin. `db.as_user(MEMBER)` is the member's."""

    def connect(self) -> socket.socket:
        """It stays open until the end of the case, unless it is closed."""
        return self._sockets.enter_context(socket.create_connection(("127.0.0.1", self.node.port), 60))

    def post_unread(self, path: str, body: object) -> socket.socket:
        """A request of the member's to `db`, whose answer nobody reads."""
        text = body if isinstance(body, bytes) else json.dumps(body).encode()
        login = b64encode(":".join(MEMBER).encode()).decode()
        head = (
            f"POST {self.db.path}/{path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Basic {login}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(text)}\r\n\r\n"
        )
        connection = self.connect()
        connection.sendall(head.encode() + text)
        return connection


Case = Callable[[Scene], Callable[[], object]]
"""Prepares the data, which is not measured, and returns the abuse, which is."""

CASES: dict[str, Case] = {}


def case(prepare: Case) -> Case:
    CASES[prepare.__name__] = prepare
    return prepare


@case
def hung_up_finds(scene: Scene) -> Callable[[], None]:
    """Ten slow `_find`s, whose clients hang up after two seconds."""
    scene.db.save_all({"text": "a" * 21 + "b"} for _ in range(20_000))

    def abuse() -> None:
        query = {"selector": {"text": {"$regex": "^(a|aa)+$"}}}
        connections = [scene.post_unread("_find", query) for _ in range(10)]
        time.sleep(2)
        for connection in connections:
            connection.close()

    return abuse


@case
def silent_connections(scene: Scene) -> Callable[[], None]:
    """2,000 anonymous connections that send headers and no body."""
    head = b"POST /_session HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 100\r\n\r\n"

    def abuse() -> None:
        for _ in range(2000):
            scene.connect().sendall(head)
        ok(scene.node.client().get("/_up"))

    return abuse


@case
def large_replications(scene: Scene) -> Callable[[], None]:
    """150 continuous `_replicate` requests with a 7 MB field, from a user of no database."""
    client, filler = scene.node.client(OUTSIDER), "x" * 7_000_000

    def start(number: int) -> None:
        # A job needs its selector, and has no use for the notes.
        large = {"selector": {"text": filler}} if number % 2 else {"notes": filler}
        body = {"source": f"absent{number}", "target": "absent", "continuous": True} | large
        assert client.post("/_replicate", json=body).status_code in (202, 429)

    def abuse() -> None:
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(start, range(150)))

    return abuse


def slow_down(scene: Scene, documents: int) -> list[str]:
    """Load so many documents of 1 KB, and give each node a slow disk and a cache for a tenth of them."""
    ids = [f"{number:06}" for number in range(documents)]
    for at in range(0, documents, 2000):
        scene.db.save_all({"_id": each, "text": "x" * 1000} for each in ids[at : at + 2000])
    scene.cluster.wait_settled()
    for node in scene.cluster:
        node.use_slow_disk(SLOW_READ_SECONDS, documents * 100).stop()
    scene.cluster.start()
    return ids


@case
def cold_bulk_get(scene: Scene) -> Callable[[], None]:
    """`_bulk_get` of 500 ids, an update of 500 documents, and three scans, on a disk of 8 ms a read."""
    ids, db = slow_down(scene, 20_000), scene.db.as_user(MEMBER)

    def abuse() -> None:
        found = ok(db.post("_bulk_get", json={"docs": [{"id": each} for each in ids[::40]]}))["results"]
        assert all("ok" in each["docs"][0] for each in found)
        rows = ok(db.get("_all_docs", params={"skip": 5000, "limit": 500}))["rows"]
        db.save_all({"_id": row["id"], "_rev": row["value"]["rev"]} for row in rows)
        ok(db.get("_changes", params={"include_docs": "true", "limit": 500}))
        ok(db.post("_find", json={"selector": {"_id": {"$gt": ids[-2000]}, "text": "y"}}))

    return abuse


@case
def cold_clients(scene: Scene) -> Callable[[], None]:
    """1, 4 and 16 clients read single documents from the same disk. It prints their rates."""
    ids, chance = slow_down(scene, 20_000), random.Random(1)
    urls = [scene.node.url.replace("//", f"//{':'.join(MEMBER)}@")]

    def ask() -> tuple[str, str, bytes, bytes]:
        return "GET", f"{scene.db.path}/{chance.choice(ids)}", b"", b'"_id"'

    def abuse() -> None:
        rates = {clients: round(hammer(urls, ask, clients, 3).per_second) for clients in (1, 4, 16)}
        print(f"Cold reads a second, by the number of clients: {rates}", file=sys.stderr)
        assert rates[1] < rates[4] < rates[16]

    return abuse


@case
def deleted_documents(scene: Scene) -> Callable[[], None]:
    """Scans for one row, with the first 90% of 150,000 documents deleted. It prints how long they take."""
    revs: dict[str, str] = {}
    for at in range(0, 150_000, 5000):
        revs |= scene.db.save_all({"_id": f"{number:06}"} for number in range(at, at + 5000))
    gone = [{"_id": each, "_rev": rev, "_deleted": True} for each, rev in revs.items()][:135_000]
    for at in range(0, len(gone), 5000):
        scene.db.save_all(gone[at : at + 5000])
    paths = (
        "_all_docs?limit=1",
        "_all_docs?limit=1&include_docs=true",
        "_all_docs?limit=1&descending=true&startkey=%22135000%22",
        "_changes?limit=1",
        "_conflicts?limit=1",
        "_local_docs?limit=1",
    )
    scans = {path: partial(scene.db.get, path) for path in paths}
    scans["_find"] = partial(scene.db.post, "_find", json={"selector": {}, "limit": 1})

    def abuse() -> None:
        taken: dict[str, list[float]] = {name: [] for name in scans}
        end = time.monotonic() + 15
        while time.monotonic() < end:
            for name, scan in scans.items():
                began = time.perf_counter()
                ok(scan())
                taken[name].append((time.perf_counter() - began) * 1000)
        for name, ms in taken.items():
            print(f"{name}: first {ms[0]:.1f} ms, in the end {median(ms[-9:]):.1f} ms", file=sys.stderr)

    return abuse


@case
def prolific_view(scene: Scene) -> Callable[[], None]:
    """The first 30 seconds of building a view with 10,000 rows of 300 bytes for each of 1,500 documents."""
    scene.db.save_all({} for _ in range(1500))
    source = "function (doc) { for (var i = 0; i < 10000; i++) emit(i, 'x'.repeat(300)) }"

    def abuse() -> None:
        scene.db.save({"_id": "_design/d", "views": {"v": {"map": source}}})
        scene.post_unread("_design/d/_view/v", {"limit": 1})
        time.sleep(30)
        assert any(task["changes_done"] for task in ok(scene.node.http.get("/_active_tasks")))

    return abuse


@case
def many_conflicts(scene: Scene) -> Callable[[], None]:
    """2,000 conflicting revisions of one document in one `_bulk_docs`, then read, followed and resolved."""
    db, revs = scene.db.as_user(MEMBER), [f"1-{number:032x}" for number in range(2000)]
    docs = [{"_id": "a", "_rev": rev, "tags": [rev]} for rev in revs]

    def abuse() -> None:
        assert ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}), 201) == []
        ok(
            db.post(
                "_bulk_get?revs=true&latest=true", json={"docs": [{"id": "a", "rev": rev} for rev in revs]}
            )
        )
        ok(db.get("a?open_revs=all&revs=true", headers={"Accept": "application/json"}))
        ok(db.post("_changes?style=all_docs&filter=_selector", json={"selector": {"tags": {"$size": 1}}}))
        ok(scene.db.post("_purge", json={"a": revs[:1000]}), 201)
        ok(db.post("a/_resolve", json={"revs": revs[1000:], "merge": "union"}), 201)

    return abuse


@case
def copying_patch(scene: Scene) -> Callable[[], object]:
    """A JSON Patch of 100 `copy` operations on a 0.9 MB document."""
    scene.db.save({"_id": "a", "list": [{"n": number} for number in range(75_000)]})
    patch = json.dumps([{"op": "copy", "from": "/list", "path": "/copy"}] * 100)
    db, headers = scene.db.as_user(MEMBER), {"Content-Type": "application/json-patch+json"}
    return lambda: ok(db.patch("a", content=patch, headers=headers), 201)


@case
def keys_of_large_documents(scene: Scene) -> Callable[[], None]:
    """`_all_docs` with the key of a 7 MB document 1,000 times, and `_revs_diff` of 100 such documents."""
    db, text = scene.db.as_user(MEMBER), "x" * 7_000_000
    revs = {str(number): [scene.db.save({"_id": str(number), "text": text})] for number in range(100)}

    def abuse() -> None:
        ok(db.post("_all_docs", json={"keys": ["0"] * 1000}))
        assert ok(db.post("_revs_diff", json=revs)) == {}

    return abuse


@case
def unread_bulk_gets(scene: Scene) -> Callable[[], None]:
    """`_bulk_get`s that are never read: three of 2.9 million ids, and six of as many as are allowed."""
    bodies = [b'{"docs":[%b]}' % b",".join([b'{"id":"a"}'] * count) for count in (2_900_000, 499_000)]

    def abuse() -> None:
        for body in [bodies[0]] * 3 + [bodies[1]] * 6:
            scene.post_unread("_bulk_get", body)

    return abuse


@case
def document_of_many_values(scene: Scene) -> Callable[[], object]:
    """A 7 MB document of 400,000 points."""
    text = json.dumps({"points": [[number / 8, 0.25] for number in range(400_000)]})
    db = scene.db.as_user(MEMBER)
    return lambda: ok(db.put("a", content=text), 201)


@dataclass
class Harm:
    longest_wait_ms: float = 0
    failed_writes: int = 0
    peers_dropped: int = 0
    megabytes: int = 0

    @property
    def is_tolerable(self) -> bool:
        within = self.longest_wait_ms <= LONGEST_WAIT_MS and self.megabytes <= MOST_MEGABYTES
        return within and not self.failed_writes and not self.peers_dropped


def keep_writing(client: httpx.Client, harm: Harm, over: threading.Event) -> None:
    while not over.wait(0.01):
        began, status = time.perf_counter(), 0
        with suppress(httpx.TransportError):
            status = client.post("", json={}).status_code
        harm.longest_wait_ms = max(harm.longest_wait_ms, (time.perf_counter() - began) * 1000)
        harm.failed_writes += status != 201


def drops(cluster: Cluster) -> int:
    return sum(line.endswith(" is down") for node in cluster for line in node.log().splitlines())


def measure(prepare: Case) -> Harm:
    with new_lab() as lab, ExitStack() as sockets:
        cluster, harm = lab.cluster(3), Harm()
        abuse = prepare(Scene(cluster, sockets))
        writer = cluster[0].db("other", WRITER)
        writer.save({})
        cluster.wait_settled()
        before = drops(cluster)
        with (
            beside(partial(peak_megabytes, list(cluster))) as memory,
            beside(partial(keep_writing, writer, harm)) as writing,
        ):
            abuse()
            time.sleep(AFTERMATH_SECONDS)
        writing.result()
        harm.megabytes, harm.peers_dropped = memory.result(), drops(cluster) - before
        return harm


def main() -> None:
    listing = "\n".join(f"  {name}: {prepare.__doc__}" for name, prepare in CASES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"cases:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default, all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"no such case: {', '.join(unknown)}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 10_000), most_files))
    print("| Case | Longest wait | Failed writes | Peers dropped | Peak memory |\n|---|---|---|---|---|")
    harmful = []
    for name in names:
        harm = measure(CASES[name])
        cells = (
            f"{harm.longest_wait_ms:.0f} ms",
            harm.failed_writes,
            harm.peers_dropped,
            f"{harm.megabytes} MB",
        )
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)
        harmful += [] if harm.is_tolerable else [name]
    if harmful:
        raise SystemExit(f"Over the limits: {', '.join(harmful)}")


if __name__ == "__main__":
    main()
