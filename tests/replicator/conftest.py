import pytest

from tests.harness import ok


@pytest.fixture
def source(db):
    return db


@pytest.fixture
def target(server):
    target = server.create_db()
    yield target
    server.http.delete(target.path)
    target.close()


def _user(server, name):
    users = server.db("_users")
    login = name, f"{name}-password"
    rev = users.save(
        {"_id": f"org.couchdb.user:{name}", "type": "user", "name": name, "roles": [], "password": login[1]}
    )
    yield login
    ok(users.delete(f"/org.couchdb.user:{name}", params={"rev": rev}))


@pytest.fixture
def ann(server):
    yield from _user(server, "replicator-ann")


@pytest.fixture
def bob(server):
    yield from _user(server, "replicator-bob")


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr("couchring.config.replicator.FIRST_RETRY_SECONDS", 0.001)
