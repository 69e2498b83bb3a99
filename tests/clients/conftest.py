import uuid

import pytest


@pytest.fixture
def name(balancer):
    """A name for the database that the client under test will make."""
    name = f"client-{uuid.uuid4().hex[:12]}"
    yield name
    balancer.http.delete(f"/{name}")
