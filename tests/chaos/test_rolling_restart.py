"""HAProxy, as deploy/ configures it, hides a restart of every node in turn from the clients.

The restart changes the cluster's secret too.
"""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from couchring.config.core import SHUTDOWN_GRACE
from tests.chaos.haproxy import NODE_HEADER, haproxy_command
from tests.harness import Endpoint, eventually, free_port, ok
from tests.harness.program import Program
from tests.harness.users import add_user

MAX_TURNS = 20_000


class HAProxy(Program, Endpoint):
    def __init__(self, lab, cluster, **others):
        Endpoint.__init__(self, free_port())
        nodes = {node.name: f"127.0.0.1:{node.port}" for node in cluster} | others

        def command():
            return haproxy_command(self.directory, f"127.0.0.1:{self.port}", nodes)

        Program.__init__(self, lab.group, lab.new_directory(), "haproxy", command, f"{self.url}/_up")


def test_a_rolling_restart_fails_no_request_and_ends_no_session(lab):
    settings = {"chttpd": {"shutdown_grace": SHUTDOWN_GRACE.default}, "admins": {"filed": "in-the-file"}}
    cluster = lab.cluster(3, settings)
    db = lab.own(HAProxy(lab, cluster)).start().create_db(q=3)
    db.save({"_id": "_design/a", "views": {"n": {"map": "doc => emit(doc._id, doc.n)"}}})
    served, ended = Counter(), threading.Event()

    def answer(response, status=200):
        served[response.headers.get(NODE_HEADER)] += 1
        return ok(response, status)

    def edit(name):
        doc = {"_id": name}
        for n in range(MAX_TURNS):
            doc["_rev"] = answer(db.put(name, json=doc | {"n": n}), 201)["rev"]
            assert answer(db.get(name)) == doc | {"n": n}
            assert answer(db.get("_design/a/_view/n", params={"key": f'"{name}"'}))["rows"][0]["value"] == n
            if ended.wait(0.01):
                return

    def follow(database):
        since = "0"
        for _ in range(MAX_TURNS):
            query = {"feed": "longpoll", "since": since, "timeout": 50_000}
            since = answer(database.get("_changes", params=query))["last_seq"]
            if ended.wait(0.01):
                return

    def stay_logged_in(name, password):
        browser = db.endpoint.client()
        first = browser.post("/_session", json={"name": name, "password": password}).cookies["AuthSession"]
        for _ in range(MAX_TURNS):
            assert answer(browser.get("/_session"))["userCtx"]["name"] == name
            if ended.wait(0.02):
                break
        assert browser.cookies["AuthSession"] != first
        return browser

    def wait_for_traffic(node):
        goal = served[node.name] + 10
        eventually(lambda: served[node.name] >= goal or any(each.done() for each in clients), "requests")

    quiet = db.endpoint.create_db()
    logins = add_user(cluster[0]), ("filed", "in-the-file")
    with ThreadPoolExecutor(7) as pool:
        sessions = [pool.submit(stay_logged_in, *login) for login in logins]
        clients = [pool.submit(edit, name) for name in "abc"] + [
            pool.submit(follow, each) for each in (db, quiet)
        ]
        try:
            for node in cluster:
                wait_for_traffic(node)
                node.stop()
                assert node.process.returncode == 0
                node.environment |= {"COUCHRING_SECRET": "new", "COUCHRING_PREVIOUS_SECRET": cluster.secret}
                cluster.start(node)
                cluster.wait_settled()
                wait_for_traffic(node)
            eventually(lambda: not cluster[0].status()["problems"], "the new secret to take effect")
            for node in cluster:
                wait_for_traffic(node)
        finally:
            ended.set()
            for each in (db, quiet):
                each.put("wakes-the-follower", json={})
        for client in clients:
            client.result()
    del cluster[0].environment["COUCHRING_PREVIOUS_SECRET"]
    cluster[0].restart()
    cluster.wait_settled()
    for (name, _), session in zip(logins, sessions, strict=True):
        assert ok(session.result().get(f"{cluster[0].url}/_session"))["userCtx"]["name"] == name
    assert [ok(db.get(name, params={"conflicts": True})).get("_conflicts") for name in "abc"] == [None] * 3


def test_haproxy_starts_while_a_nodes_name_does_not_resolve(lab, server):
    # The label is too long for DNS, so the lookup fails without asking any name server.
    balancer = lab.own(HAProxy(lab, [server], unknown=f"{'x' * 70}.invalid:5984")).start()
    assert {balancer.http.get("/_up").headers[NODE_HEADER] for _ in range(4)} == {server.name}
