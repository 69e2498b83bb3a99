from collections.abc import Iterator
from dataclasses import dataclass

import pytest

from tests.harness import Database
from tests.harness.checks import ok
from tests.harness.users import add_user


@dataclass
class Team:
    """One database, as an admin, a document's owner, another member, and a holder of the role `staff`."""

    admin: Database
    owner: Database
    other: Database
    holder: Database
    owners_name: str
    others_name: str
    holders_name: str


@pytest.fixture(scope="module")
def logins(server):
    return add_user(server), add_user(server), add_user(server, "staff")


@pytest.fixture
def team(server, logins, request) -> Iterator[Team]:
    db = server.create_db(q=2, access=True, **getattr(request, "param", {}))
    ok(db.put("_security", json={"members": {"names": [name for name, _ in logins]}}))
    yield Team(db, *map(db.as_user, logins), *(name for name, _ in logins))
    db.drop()
