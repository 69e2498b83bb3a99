import uuid

import pytest


@pytest.fixture
def absent(server):
    """A database on the single node that does not exist yet."""
    db = server.db(f"db-{uuid.uuid4().hex[:12]}")
    yield db
    server.http.delete(db.path)
