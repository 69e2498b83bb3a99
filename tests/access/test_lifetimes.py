"""Access by document on a node of two workers: logins by token and proxy, a restart, and expiry."""

import json
from base64 import b64encode
from contextlib import ExitStack

import jwt
import pytest

from tests.harness.checks import ok, refused
from tests.harness.users import add_user

KEY = b"a key that is long enough for HS256"
HANDLERS = ", ".join(
    f"{{chttpd_auth, {each}_authentication_handler}}" for each in ("jwt", "proxy", "default")
)


@pytest.fixture(scope="module")
def node(session_lab):
    settings = {
        "chttpd": {"authentication_handlers": HANDLERS},
        "chttpd_auth": {"proxy_use_secret": "false"},
        "jwt_keys": {"hmac:_default": b64encode(KEY).decode()},
    }
    node = session_lab.server(settings, start=False).use_workers(2).start()
    yield node
    node.stop()


@pytest.fixture
def notes(node):
    db = node.create_db(q=4, access=True)
    ok(db.put("_security", json={}))
    return db


def by_token(name, *roles):
    return {
        "authorization": "Bearer " + jwt.encode({"sub": name, "_couchdb.roles": roles, "exp": 2**33}, KEY)
    }


def by_proxy(name, *roles):
    return {"x-auth-couchdb-username": name, "x-auth-couchdb-roles": ",".join(roles)}


def pull(db, login, since="0"):
    """The ids, with a minus before those that are removed, and the next token."""
    feed = ok(db.as_user(None).get("_changes", params={"since": since, "revocations": True}, headers=login))
    return sorted("-" * row.get("removed", False) + row["id"] for row in feed["results"]), feed["last_seq"]


@pytest.mark.parametrize("login", [by_token, by_proxy])
def test_the_feed_follows_the_roles_that_a_login_states(notes, login):
    notes.save_all([{"_id": "menu", "_access": ["role:cook"]}, {"_id": "own", "_access": ["ann", "ann"]}])
    since = "0"
    for roles, expected in (((), ["own"]), (("cook",), ["menu"]), ((), ["-menu"]), ((), [])):
        ids, since = pull(notes, login("ann", *roles), since)
        assert ids == expected
    assert pull(notes, login("role:cook"))[0] == pull(notes, {})[0] == []
    refused(notes.as_user(None).put("new", json={"_access": ["role:cook"]}, headers=login("role:cook")), 403)


def test_a_restart_shows_a_former_holder_no_id_that_the_role_has_gained_since(node, notes):
    notes.save_all({"_id": f"early-{n}", "_access": ["role:cook"]} for n in range(8))
    had, since = pull(notes, by_token("ann", "cook"))
    node.stop()
    node.start()
    notes.save_all({"_id": f"late-{n}", "_access": ["role:cook"]} for n in range(8))
    assert pull(notes, by_token("ann"), since)[0] == [f"-{each}" for each in had]


def test_an_expired_document_is_deleted_for_its_readers_alone(notes):
    notes.save({"_id": "a", "_access": ["ann"], "until": 1})
    _, since = pull(notes, by_token("ann"))
    ok(notes.put("_ttl", json={"field": "until"}))
    ann, waiting = notes.as_user(None), {"since": since, "feed": "longpoll"}
    [row] = ok(ann.get("_changes", params=waiting, headers=by_token("ann")))["results"]
    assert row["deleted"]
    ok(notes.post("_compact", json={}), 202)
    assert (pull(notes, by_token("ann"))[0], pull(notes, by_token("bob"))[0]) == (["a"], [])
    refused(ann.put("a", json={"_access": ["bob"]}, headers=by_token("bob")), 403)


def test_open_feeds_on_any_worker_end_with_a_role(node, notes):
    login, users = add_user(node, "cook"), node.db("_users")
    notes.save({"_id": "menu", "_access": ["role:cook"]})
    params = {"feed": "continuous", "heartbeat": 50_000}
    with ExitStack() as stack:
        feeds = [
            stack.enter_context(
                node.client(login).stream("GET", f"{notes.path}/_changes", params=params)
            ).iter_lines()
            for _ in range(4)
        ]
        assert {json.loads(next(each))["id"] for each in feeds} == {"menu"}
        users.save(ok(users.get(f"org.couchdb.user%3A{login[0]}")) | {"roles": []})
        notes.save({"_id": "secret", "_access": ["role:cook"]})
        for each in feeds:
            assert [list(json.loads(line)) for line in each if line] == [["last_seq", "pending"]]
