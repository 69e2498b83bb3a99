"""Users for a test to act as."""

import uuid

from tests.harness.checks import ok
from tests.harness.endpoint import Endpoint


def user_doc(name: str, password: str = "pear", roles: tuple[str, ...] = (), **fields: object) -> dict:
    doc = {"_id": f"org.couchdb.user:{name}", "type": "user", "name": name, "roles": list(roles)}
    return doc | {"password": password, **fields}


def add_user(endpoint: Endpoint, *roles: str, password: str = "pear", **fields: object) -> tuple[str, str]:
    """A new user's name and password."""
    name = f"user-{uuid.uuid4().hex[:8]}"
    ok(endpoint.http.post("/_users", json=user_doc(name, password, roles, **fields)), 201)
    return name, password
