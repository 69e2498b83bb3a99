"""Clients that keep a database busy while its shards move, and remember what they were promised."""

import threading
import time
from collections import Counter
from itertools import count

import httpx

from tests.harness import ok
from tests.harness.endpoint import ADMIN, Database

VIEW = "_design/app/_view/by_n"
DESIGN = {"_id": "_design/app", "views": {"by_n": {"map": "function (doc) { emit(doc.n, null); }"}}}


def fill(db, documents):
    return db.save_all(
        [DESIGN, *({"_id": f"seed{n:05}", "n": n, "pad": "x" * 100} for n in range(documents))]
    )


def layout(db):
    return ok(db.get("_shards"))["shards"]


def holders(db):
    return Counter(node for nodes in layout(db).values() for node in nodes)


def jobs(node):
    return ok(node.http.get("/_cluster/jobs"))


def without_databases(cluster):
    for name in ok(cluster[0].http.get("/_all_dbs")):
        cluster[0].db(name).drop()
    return cluster


class Traffic:
    """A writer, a view reader and a changes follower, each going round the nodes.

    A request may fail only by losing its connection to a node that the test has put in `doomed`.
    """

    def __init__(self, cluster, db, documents, slowness=1):
        self.doomed = set()
        self.acknowledged = fill(db, documents)
        self.followed = Counter()
        self._cluster, self._db = cluster, db
        self._nodes = list(cluster)
        self._since = "0"
        self._failures = []
        self._stop = threading.Event()
        clients = ((self._write, 0.02), (self._query, 0.3), (self._follow, 0.05))
        self._threads = [
            threading.Thread(target=self._repeat, args=(request, pause * slowness))
            for request, pause in clients
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()
        if self._failures:
            raise self._failures[0]
        if kind is None:
            self._check()

    def use(self, nodes):
        self._nodes = list(nodes)

    def _repeat(self, request, pause):
        clients = {}
        for turn in count():
            if self._stop.wait(pause) or self._failures:
                break
            nodes = self._nodes
            node = nodes[turn % len(nodes)]
            if node not in clients:
                clients[node] = Database(node, self._db.name, ADMIN)
            try:
                request(clients[node], turn)
            except Exception as error:
                if not (isinstance(error, httpx.TransportError) and node in self.doomed):
                    error.add_note(f"through {node.name} at {time.strftime('%X')}")
                    self._failures.append(error)
        for client in clients.values():
            client.close()

    def _write(self, db, turn):
        doc = {"_id": f"live{turn:05}", "n": turn}
        self.acknowledged[doc["_id"]] = rev = db.save(doc)
        assert ok(db.get(doc["_id"]))["_rev"] == rev

    def _query(self, db, _turn):
        promised = self.acknowledged.copy().keys() - {DESIGN["_id"]}
        ids = [row["id"] for row in ok(db.get(VIEW))["rows"]]
        assert len(ids) == len(set(ids)), "the view gave a row twice"
        assert not promised - set(ids), "the view missed a write"

    def _follow(self, db, _turn):
        feed = ok(db.get("_changes", params={"feed": "longpoll", "timeout": 500, "since": self._since}))
        self.followed.update(row["id"] for row in feed["results"])
        self._since = feed["last_seq"]

    def _check(self):
        db = self._db.via(self._cluster.live()[0])
        self._follow(db, 0)
        self._query(db, 0)
        assert not self.acknowledged.items() - db.revisions().items(), "an acknowledged write is lost"
        assert not self.acknowledged.keys() - self.followed.keys(), "the follower missed a write"
        assert self.followed.total() - len(self.followed) < 0.05 * len(self.followed), "too many repeats"
