"""Fixtures that run real nodes. See tests/harness for how a test uses them."""

import gc
from collections import Counter
from collections.abc import Iterator
from itertools import cycle

import pytest

from tests.harness import Cluster, Database, Endpoint, Lab, Node
from tests.harness.forks import ForkServer
from tests.harness.lab import assert_no_traceback
from tests.harness.program import couchring_environment
from tests.harness.relay import Relay

_SHOWN_LOG_CHARACTERS = 8000


@pytest.fixture(scope="session")
def fork_servers() -> Iterator[Iterator[ForkServer]]:
    """Several, in turn: the forks of one hash strings alike, which the members of a real cluster do not."""
    servers = [ForkServer(couchring_environment()) for _ in range(2)]
    yield cycle(servers)
    for server in servers:
        server.close()


@pytest.fixture
def lab(tmp_path_factory, fork_servers) -> Iterator[Lab]:
    """Makes private nodes, clusters and etcds, which end with the test."""
    with Lab(tmp_path_factory.mktemp("lab"), fork_servers) as lab:
        yield lab


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory, fork_servers) -> Iterator[Lab]:
    """The same, for a module whose tests share a node with settings of its own."""
    with Lab(tmp_path_factory.mktemp("module"), fork_servers) as lab:
        yield lab


@pytest.fixture(scope="session")
def session_lab(tmp_path_factory) -> Iterator[Lab]:
    """Its nodes are not forked, so that every run also starts and stops nodes just as a user does."""
    with Lab(tmp_path_factory.mktemp("session")) as lab:
        yield lab


@pytest.fixture(scope="session")
def server(session_lab) -> Node:
    """A single node that all tests share."""
    return session_lab.server()


@pytest.fixture(scope="session")
def cluster(session_lab) -> Cluster:
    """Three nodes that all tests share."""
    return session_lab.cluster(3)


@pytest.fixture(scope="session")
def balancer(session_lab, cluster) -> Endpoint:
    """In front of the shared cluster: each request goes to another node."""
    return session_lab.balancer(cluster)


@pytest.fixture
def db(server) -> Iterator[Database]:
    """A new, empty database on the single node."""
    yield from _for_one_test(server.create_db())


@pytest.fixture
def cluster_db(cluster) -> Iterator[Database]:
    """A new, empty database of eight shards and three copies, through the cluster's first node."""
    yield from _for_one_test(cluster.create_db(q=8, n=3))


@pytest.fixture
def relay(server) -> Iterator[Relay]:
    """Before the single node."""
    with Relay(server) as relay:
        yield relay


def _for_one_test(db: Database) -> Iterator[Database]:
    yield db
    # Not checked: the test may have deleted it.
    db.endpoint.http.delete(db.path)
    db.close()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Files that start many nodes take longest, so they go first and the workers end together."""
    private = Counter(item.path for item in items if {"lab", "module_lab"} & set(item.fixturenames))
    items.sort(key=lambda item: (-private[item.path], item.path))


def pytest_collection_finish():
    """Modules and tests stay to the end, so the cycle collector need not walk them again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _watching_logs(item, "setup"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _watching_logs(item, "call"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    return (yield from _watching_logs(item, "teardown"))


def _watching_logs(item, phase):
    __tracebackhide__ = True
    try:
        result = yield
    finally:
        logs = [log for lab in Lab.open for log in lab.unread_logs()]
        for name, text in logs:
            item.add_report_section(phase, f"log of {name}", text[-_SHOWN_LOG_CHARACTERS:])
    assert_no_traceback(logs)
    return result
