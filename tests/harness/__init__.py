"""Real nodes and real etcd on free ports, for tests that read as a story.

The fixtures are in tests/conftest.py. `server` and `cluster` are shared by the whole run, so a test
leaves them as it found them. A test that needs settings, or that harms a node, uses its own `lab`:

    def test_a_node_catches_up(lab):
        cluster = lab.cluster(3, settings={"cluster": {"q": 4}})
        one, two, three = cluster
        db = one.create_db()
        three.kill()
        rev = db.save({"_id": "a"})
        three.start()
        cluster.wait_settled()
        assert ok(db.via(three).get("a"))["_rev"] == rev

A test fails if a node logged a traceback while it ran, and any failure shows the nodes' logs.
"""

from tests.harness.checks import eventually, ok, refused
from tests.harness.cluster import Cluster
from tests.harness.endpoint import ADMIN, Database, Endpoint
from tests.harness.etcd import Etcd
from tests.harness.files import bytes_in, paths_in
from tests.harness.lab import Lab
from tests.harness.node import Node
from tests.harness.ports import free_port

__all__ = [
    "ADMIN",
    "Cluster",
    "Database",
    "Endpoint",
    "Etcd",
    "Lab",
    "Node",
    "bytes_in",
    "eventually",
    "free_port",
    "ok",
    "paths_in",
    "refused",
]
