"""A machine with several workers and no etcd, as real processes."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import eventually, ok, refused
from tests.harness.endpoint import ADMIN
from tests.harness.users import add_user

NAME = "couchring@localhost"
SETTINGS = {"rebalance": {"delay": 0}}
DOCS = [{"_id": f"doc{number:03}", "number": number} for number in range(200)]


@pytest.fixture(scope="module")
def node(module_lab):
    return settled(module_lab.server(SETTINGS, start=False).use_workers(3).start())


def settled(node):
    eventually(lambda: node.status()["settled"], "a settled node")
    return node


def anew(node, method, path, auth=ADMIN, **options):
    """On a connection of its own, which goes to the next worker."""
    with node.client(auth) as client:
        return client.request(method, path, **options)


def numbers(node):
    return [worker["number"] for worker in node.status()["nodes"][0]["workers"]]


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def metric(node, name, **labels):
    families = text_string_to_metric_families(node.http.get("/_node/_local/_prometheus").text)
    (value,) = (s.value for each in families for s in each.samples if (s.name, s.labels) == (name, labels))
    return value


def test_users_see_one_node(node):
    db = node.create_db()
    assert ok(node.http.get("/_membership")) == {"all_nodes": [NAME], "cluster_nodes": [NAME]}
    assert [each["name"] for each in node.status()["nodes"]] == [NAME]
    assert numbers(node) == [1, 2, 3]
    assert list(ok(db.get("_shards"))["shards"].values()) == [[NAME]] * 3
    assert list(ok(node.http.get("/_cluster/copies"))["nodes"]) == [NAME]
    assert {ok(anew(node, "GET", "/_node/_local"))["name"] for _ in range(6)} == {NAME}
    assert node.status()["healthy"]
    assert ok(node.http.get("/_reshard"))["total"] == 0
    refused(node.http.get(f"/_node/{NAME}~2/_stats"), 404)
    assert "--workers" in refused(node.http.delete(f"/_cluster/nodes/{NAME}~2"), 409)
    assert "last" in refused(node.http.post(f"/_cluster/nodes/{NAME}/drain"), 409)


def test_a_stated_q_is_kept(node):
    assert ok(node.create_db(q=1).get(""))["cluster"]["q"] == 1
    ok(node.http.put("/_node/_local/_config/cluster/q", json="2"))
    assert ok(node.create_db().get(""))["cluster"]["q"] == 2
    ok(node.http.delete("/_node/_local/_config/cluster/q"))


def test_a_setting_holds_on_every_worker_at_once(node):
    for count in range(1, 4):
        ok(anew(node, "PUT", "/_node/_local/_config/uuids/max_count", json=str(count)))
        for _ in range(4):
            refused(anew(node, "GET", f"/_uuids?count={count + 1}"), 400)
            ok(anew(node, "GET", f"/_uuids?count={count}"))
    ok(node.http.delete("/_node/_local/_config/uuids/max_count"))


def test_wrong_passwords_are_counted_together(node):
    ok(node.http.put("/_node/_local/_config/admins/guessed", json="right"))
    ok(node.http.put("/_node/_local/_config/chttpd_auth_lockout/mode", json="enforce"))
    statuses = [anew(node, "GET", "/_session", ("guessed", f"wrong{n}")).status_code for n in range(9)]
    assert statuses == [401] * 5 + [403] * 4


def test_a_session_is_good_on_every_worker(node):
    cookies = anew(node, "POST", "/_session", None, json={"name": ADMIN[0], "password": ADMIN[1]}).cookies
    headers = {"cookie": f"AuthSession={cookies['AuthSession']}"}
    for _ in range(6):
        assert ok(anew(node, "GET", "/_session", None, headers=headers))["userCtx"]["name"] == ADMIN[0]


def test_metrics_and_statistics_are_of_the_whole_node(node):
    for _ in range(7):
        refused(anew(node, "COPY", "/absent/doc"), 404)
    stats = ok(node.http.get("/_node/_local/_stats/couchdb"))
    assert stats["httpd_request_methods"]["COPY"]["value"] == 7
    assert metric(node, "couchring_request_duration_seconds_count", method="COPY") == 7
    assert metric(node, "couchring_workers", state="up") == 3
    assert (
        metric(node, "couchring_node_state", state="serving")
        == metric(node, "couchring_catalog_healthy")
        == 1
    )


def test_a_worker_that_dies_is_started_again(node):
    db = node.create_db()
    revisions = db.save_all(DOCS)
    ok(node.http.put("/_node/_local/_config/vendor/note", json="kept"))
    for number in (2, 1):
        before = node.worker_pids()
        node.close_clients()
        os.kill(before[number], signal.SIGKILL)
        eventually(lambda number=number: f"worker {number} was ended by signal 9" in node.log())
        node.http = node.client(ADMIN)
        after = settled(node).worker_pids()
        assert [each for each in before if before[each] != after[each]] == [number]
        assert node.db(db.name).revisions() == revisions
        assert {ok(anew(node, "GET", "/"))["vendor"]["note"] for _ in range(6)} == {"kept"}
    node.create_db().save({"_id": "a"})


def test_raising_and_lowering_the_number_loses_nothing(lab):
    node = lab.server(SETTINGS)
    db = node.create_db(q=4)
    db.save_all(DOCS)
    ok(db.put("file/text", content=b"attached"), 201)
    db.save({"_id": "_local/note"})
    revisions, since = db.revisions(), ok(db.get("_changes"))["last_seq"]
    for count in (4, 1, 2):
        node.use_workers(count).restart()
        assert node.db(db.name).revisions() == revisions
        eventually(lambda count=count: numbers(settled(node)) == list(range(1, count + 1)))
        kept = [str(number) for number in range(2, count + 1)]
        eventually(lambda kept=kept: sorted(os.listdir(node.data / "workers")) == kept)
        assert db.revisions() == revisions
        assert (db.get("file/text").content, db.get("_local/note").status_code) == (b"attached", 200)
        assert ok(db.get("_changes", params={"since": since}))["results"] == []
        assert node.status()["healthy"]
        if count == 4:
            moved = [job for job in ok(node.http.get("/_cluster/jobs"))["jobs"] if job["db"] == db.name]
            assert (
                len({worker for job in moved for each in job["to_workers"].values() for worker in each}) == 3
            )
    assert (node.data / "FORMAT").read_text() == "2\n"
    assert "WARNING" not in node.log()


def test_sigterm_lets_requests_finish_and_leaves_no_process(lab):
    node = lab.server(SETTINGS, start=False).use_workers(3).start()
    db, pids = node.create_db(), node.worker_pids()
    body = httpx.Request("POST", db.url, json={"docs": DOCS}).content
    login = db.get("").request.headers["authorization"]
    head = f"POST {db.path}/_bulk_docs HTTP/1.1\r\nauthorization: {login}\r\nexpect: 100-continue\r\n"
    head += f"content-type: application/json\r\ncontent-length: {len(body)}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", node.port)) as slow, ThreadPoolExecutor() as pool:
        slow.sendall(head.encode())
        assert slow.recv(100).startswith(b"HTTP/1.1 100")
        stopped = pool.submit(node.stop)
        eventually(lambda: not node.running or not node.is_up(), "the port to close")
        slow.sendall(body)
        answer = slow.makefile("rb").read()
        stopped.result()
    assert answer.startswith(b"HTTP/1.1 201") and answer.count(b'"ok":true') == len(DOCS)
    assert node.process.poll() == 0 and not any(map(is_running, pids.values()))

    pids = node.start().worker_pids()
    assert len(db.revisions()) == len(DOCS)
    node.kill()
    node.start()
    eventually(lambda: not any(map(is_running, pids.values())), "the workers to end with their supervisor")
    assert len(db.revisions()) == len(DOCS)


def test_a_start_that_fails_says_why_and_leaves_nothing(lab, node):
    second = lab.server(start=False).use_workers(3)
    second.data = node.data
    assert "another process is using it" in second.fails_to_start()
    assert "from 1 to 64" in second.use_workers(0).fails_to_start()
    second.data = second.directory / "data"
    (second.data / "workers" / "2").mkdir(parents=True)
    (second.data / "workers" / "2" / "FORMAT").write_text("99\n")
    assert "worker 2 cannot start" in second.use_workers(2).fails_to_start()


def test_one_shot_replications_are_counted_together(node):
    ann, source = add_user(node), node.create_db()
    ok(source.put("_security", json={}))
    with socket.create_server(("127.0.0.1", 0)) as silent, ThreadPoolExecutor() as pool:
        silent.settimeout(30)
        body = {"source": source.name, "target": f"http://127.0.0.1:{silent.getsockname()[1]}/target"}
        large = body | {"selector": {"a": [{}] * 170_000}}
        held = pool.submit(anew, node, "POST", "/_replicate", ann, json=large)
        with silent.accept()[0] as connection:
            # Each has an id of its own, and so they go to different workers.
            for number in range(4):
                another = large | {"since_seq": number, "target": f"{source.name}-absent"}
                assert "64 MiB" in refused(anew(node, "POST", "/_replicate", ann, json=another), 429)
            connection.recv(1 << 16)
            connection.sendall(b"HTTP/1.1 401 Unauthorized\r\ncontent-length: 0\r\n\r\n")
        refused(held.result(), 401)
