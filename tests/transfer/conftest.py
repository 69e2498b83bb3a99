import uuid
from contextlib import ExitStack

import pytest

from tests.harness.relay import Relay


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
        yield lambda node: stack.enter_context(Relay(node))
