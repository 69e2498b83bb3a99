"""Clients that work in the background while a scenario harms the cluster, and remember their answers."""

import itertools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx

from tests.harness import Cluster, Database, Endpoint, Node, eventually, ok

MAX_WRITES = 50_000


class Writers:
    """Each writer sends new documents, and updates of its own, through the given endpoints in turn."""

    def __init__(self, db: Database, through: Sequence[Endpoint], count: int = 3) -> None:
        self.acknowledged: dict[str, str] = {}
        """The last revision of each document that got a 201."""
        self.writes = 0
        self.other_answers: list[tuple[int, str]] = []
        """Every answer but a 201. A broken connection is no answer."""
        self._routes = [db.via(endpoint) for endpoint in through]
        self._count = count
        self._stopping = threading.Event()

    def __enter__(self) -> "Writers":
        self._pool = ThreadPoolExecutor(self._count)
        self._running = [self._pool.submit(self._write, writer) for writer in range(self._count)]
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._pool.shutdown()
        for writer in self._running:
            writer.result()

    def wait_for(self, more: int) -> None:
        goal = self.writes + more
        eventually(lambda: self.writes >= goal, f"{more} more acknowledged writes")

    def _write(self, writer: int) -> None:
        latest = None
        for number, db in zip(range(MAX_WRITES), itertools.cycle(self._routes)):
            # Writers that never rest would leave no CPU for a node that is starting.
            if self._stopping.wait(0.005):
                return
            doc = latest if latest and number % 4 == 3 else {"_id": f"w{writer}-{number}"}
            latest = None
            try:
                response = db.post("", json=doc | {"number": number})
            except httpx.TransportError:
                continue
            if response.status_code == 201:
                latest = {"_id": doc["_id"], "_rev": response.json()["rev"]}
                self.acknowledged[doc["_id"]] = latest["_rev"]
                self.writes += 1
            else:
                self.other_answers.append((response.status_code, response.text))

    def lost_in(self, db: Database) -> dict[str, list[str]]:
        """The acknowledged revisions that are in no revision tree there."""
        wanted = {doc_id: [rev] for doc_id, rev in self.acknowledged.items()}
        assert wanted
        return ok(db.post("_revs_diff", json=wanted))


class Follower:
    """Reads a changes feed in pages, from whichever node it is handed."""

    def __init__(self, db: Database) -> None:
        self.since = "0"
        self.seen: dict[str, str] = {}
        self.rows = 0
        self._db = db

    def read(self, node: Endpoint, limit: int = 7) -> int:
        """One page. Returns how many changes are pending after it."""
        page = ok(self._db.via(node).get("_changes", params={"since": self.since, "limit": limit}))
        assert len(page["results"]) <= limit
        for row in page["results"]:
            self.seen[row["id"]] = row["changes"][0]["rev"]
        self.rows += len(page["results"])
        self.since = page["last_seq"]
        return page["pending"]

    def catch_up(self, nodes: Sequence[Endpoint], limit: int = 7) -> None:
        for node in itertools.islice(itertools.cycle(nodes), 10_000):
            if not self.read(node, limit):
                return
        raise AssertionError("the feed never ends")


def each_alone(cluster: Cluster) -> Iterator[Node]:
    """Each node in turn as the only one running, so that what it answers is what its own disk holds."""
    for node in cluster:
        node.kill()
    for node in cluster:
        yield node.start()
        node.kill()


@contextmanager
def down(cluster: Cluster, *nodes: Node) -> Iterator[None]:
    """These nodes are dead, and known to be, inside the block. After it they are back and caught up."""
    for node in nodes:
        node.kill()
    cluster.wait_liveness()
    yield
    cluster.start(*nodes)
    cluster.wait_settled()


def numbered(prefix: str, count: int) -> list[dict[str, str]]:
    return [{"_id": f"{prefix}{number:04}"} for number in range(count)]


def copies(response: httpx.Response) -> tuple[int, int]:
    """A response's status, and how many copies answered for it."""
    return response.status_code, int(response.headers["X-Couchring-Copies"])
