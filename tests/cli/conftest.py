import threading
import uuid
from contextlib import ExitStack

import pytest

from tests.replicator.conftest import Relay


@pytest.fixture
def absent(server):
    """A database on the single node that does not exist yet."""
    db = server.db(f"db-{uuid.uuid4().hex[:12]}")
    yield db
    server.http.delete(db.path)


@pytest.fixture
def relay_to():
    """Puts a `Relay` before a node, until the test ends."""
    with ExitStack() as stack:

        def start(node):
            relay = stack.enter_context(Relay(node))
            thread = threading.Thread(target=relay.serve_forever, args=(0.01,))
            thread.start()
            stack.callback(thread.join)
            stack.callback(relay.shutdown)
            return relay

        yield start
