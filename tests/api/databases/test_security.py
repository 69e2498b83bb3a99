import re
from unittest.mock import MagicMock

import pytest

from couchring.node.routes import routes_of
from tests.harness.checks import ok, refused
from tests.harness.users import add_user

# Written out here, apart from the routes' own word, so that opening one takes two deliberate edits.
OPEN = (
    r"GET /|GET /_(up|uuids)|\w+ /_(session|(search|nouveau)_analyze)|GET /(_utils.*|_fauxton.*|favicon\.ico)"
)
FOR_USERS = r"POST /_replicate"
FOR_DATABASE_ADMINS = (
    r"(PUT|DELETE) /{db}/_(security|revs_limit|ttl)|POST /{db}/_(compact.*|(view|search|nouveau)_cleanup)"
    r"|POST /{db}/_view_trial"
)
FOR_SERVER_ADMINS = (
    r"(PUT|DELETE) /{db}(/_purged_infos_limit|/_auto_purge)?"
    r"|\w+ /{db}/_(purge|purged_infos|sync_shards|reshard|verify)"
    r"|DELETE /{db}/_time_seq"
)
DESIGN_WRITES = r"(PUT|DELETE) /{db}/_design/{design}(/{\*name})?|(POST|DELETE) /{db}/_index.*"

ANONYMOUS, STRANGER, MEMBER, DATABASE_ADMIN, SERVER_ADMIN = range(5)


def least_rank(call):
    for pattern, rank in (
        (OPEN, ANONYMOUS),
        (FOR_USERS, STRANGER),
        (FOR_SERVER_ADMINS, SERVER_ADMIN),
        (FOR_DATABASE_ADMINS, DATABASE_ADMIN),
        (r"\S+ /{db}.*", MEMBER),
    ):
        if re.fullmatch(pattern, call):
            return rank
    return SERVER_ADMIN


def test_every_route_as_anonymous_stranger_member_and_database_admin(server, db):
    logins = [None, add_user(server, "other"), add_user(server, "cook"), add_user(server)]
    ok(db.put("_security", json={"members": {"roles": ["cook"]}, "admins": {"names": [logins[-1][0]]}}))
    clients = [server.client(login) for login in logins]
    wrong = []
    for route in routes_of(MagicMock()):
        path = re.sub(r"{.*?}", "x", route.pattern.replace("{db}", db.name).replace("{node}", "_local"))
        for method in route.methods.replace("*", "PUT").split():
            call = f"{method} {route.pattern}"
            for rank, client in enumerate(clients):
                # A body that no route accepts, so that the walk changes nothing.
                status = client.request(method, path, json="x").status_code
                unsure = rank == MEMBER and re.fullmatch(DESIGN_WRITES, call)
                if status >= 500 or (not unsure and (status in (401, 403)) != (rank < least_rank(call))):
                    wrong.append((call, rank, status))
    assert wrong == []


def test_only_admins_write_design_documents(server, db):
    member, admin = add_user(server), add_user(server)
    ok(db.put("_security", json={"admins": {"names": [admin[0]]}}))
    rev = db.as_user(admin).save({"_id": "_design/a"})
    db.save({"_id": "plain"})
    for login, status in ((None, 401), (member, 403)):
        as_user = db.as_user(login)
        refused(as_user.put("_design/b", json={}), status)
        refused(as_user.put("_design/b?new_edits=false", json={"_rev": "1-a"}), status)
        refused(as_user.put("_design/a/file", params={"rev": rev}, content=b"x"), status)
        refused(as_user.delete("_design/a", params={"rev": rev}), status)
        refused(as_user.request("COPY", "plain", headers={"Destination": "_design/b"}), status)
        refused(as_user.post("_index", json={"index": {"fields": ["a"]}}), status)
        assert "error" in ok(as_user.post("_bulk_docs", json={"docs": [{"_id": "_design/b"}]}))[0]
    assert db.revisions().keys() == {"_design/a", "plain"}


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"[]", 400), (b'{"members":{"names":[1]}}', 400), (b'{"a":%b}' % (b"[" * 99 + b"]" * 99), 400)],
    ids=["array", "name", "deep"],
)
def test_a_bad_security_object_changes_nothing(db, body, status):
    before = ok(db.get("_security"))
    refused(db.put("_security", content=body), status)
    assert ok(db.get("_security")) == before


def test_security_holds_on_every_node_at_once(cluster, cluster_db):
    bob = add_user(cluster[0])
    for turn, writer in enumerate([*cluster] * 2):
        security = {"members": {"names": [bob[0] if turn % 2 else "another"]}, "extra": turn}
        ok(cluster_db.via(writer).put("_security", json=security))
        for node in cluster:
            assert cluster_db.via(node).as_user(bob).get("").status_code == (200 if turn % 2 else 403)
            assert ok(cluster_db.via(node).get("_security")) == security


def test_a_security_object_that_was_read_before_a_change_is_not_saved_over_it(cluster, cluster_db):
    other, closed = cluster_db.via(cluster[1]), {"members": {"roles": ["b"], "names": ["ann"]}, "x": 1.5}
    stale = {"If-Match": cluster_db.get("_security").headers["etag"]}
    ok(other.put("_security", json=closed, headers=stale))
    refused(cluster_db.put("_security", json={}, headers=stale), 412)
    assert ok(cluster_db.get("_security")) == closed
    ok(cluster_db.put("_security", json={}, headers={"If-Match": other.get("_security").headers["etag"]}))
