"""TLS, failed disks, deleted databases and a new secret, on nodes of several workers as real processes."""

import os
import socket
import ssl
from contextlib import ExitStack

from couchring.storage import directory
from tests.cluster.certificates import Authority
from tests.harness import eventually, free_port, ok, paths_in, refused
from tests.harness.endpoint import ADMIN

SETTINGS = {"rebalance": {"delay": 0}, "couchdb": {"enable_database_recovery": True}}
DOCS = [{"_id": f"doc{number:03}"} for number in range(60)]


def settled(node):
    eventually(lambda: node.status()["settled"], "a settled node")
    return node


def start_once_with(node, flag, value=None):
    node.flags[flag] = value
    node.start()
    del node.flags[flag]
    return settled(node)


def test_a_cluster_speaks_tls_changes_its_secret_and_refills_a_damaged_worker(lab, tmp_path):
    authority, cluster = (
        Authority(tmp_path / "ours"),
        lab.cluster(2, SETTINGS | {"cluster": {"n": 2}}, start=False),
    )
    for node in cluster:
        files = authority.issue(node.name)
        https = files | {"enable": True, "port": free_port()}
        node.use_workers(2).configure({"peer_tls": files, "ssl": https})
    cluster.etcd.start()
    cluster.start()
    cluster.wait_settled()
    one, two = cluster
    db = one.create_db()
    revisions = db.save_all(DOCS, w=2)

    trust = ssl.create_default_context(cafile=authority.file)
    url, login = f"https://127.0.0.1:{one.settings['ssl']['port']}", {"name": ADMIN[0], "password": ADMIN[1]}
    with ExitStack() as stack:
        for client in [stack.enter_context(one.client(verify=trust)) for _ in range(4)]:
            session = client.post(f"{url}/_session", json=login)
            assert "; Secure" in session.headers["set-cookie"]
            assert ok(client.get(f"{url}/{db.name}"))["doc_count"] == len(DOCS)
    files = one.settings["peer_tls"]
    trust.load_cert_chain(files["cert_file"], files["key_file"])
    with (
        socket.create_connection(("127.0.0.1", two.peer_port + 1), timeout=30) as plain,
        trust.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
    ):
        assert secure.recv(9) == b"couchring"

    for node in cluster:
        node.environment |= {"COUCHRING_SECRET": "new", "COUCHRING_PREVIOUS_SECRET": cluster.secret}
        node.restart()
        cluster.wait_settled()
        if node is one:
            eventually(lambda: "It waits for node2." in str(one.status()["problems"]), "the wait for node2")
            assert one.log().count("The new COUCHRING_SECRET takes effect") == 1
    eventually(lambda: not one.status()["problems"], "the new secret to take effect")
    with two.client(None) as client:
        cookie = {"cookie": f"AuthSession={session.cookies['AuthSession']}"}
        assert ok(client.get("/_session", headers=cookie))["userCtx"]["name"] == ADMIN[0]

    two.kill()
    del two.environment["COUCHRING_PREVIOUS_SECRET"]
    os.truncate(two.data / "workers/2/data/CURRENT", 5)
    two.start()
    cluster.wait_settled()
    assert [path.parent.name for path in paths_in(two.data, "**/damaged-*")] == ["2"]
    one.stop()
    assert db.via(two).revisions() == revisions


def test_a_lone_node_names_its_damaged_worker_and_is_salvaged(lab):
    node = settled(lab.server(SETTINGS, start=False).use_workers(2).start())
    db = node.create_db()
    revisions = db.save_all(DOCS)
    node.stop()
    for folder, who in (("workers/2/data", "worker 2 cannot start: "), ("data", "")):
        os.truncate(node.data / folder / "CURRENT", 5)
        complaint = node.fails_to_start()
        assert "--salvage" in complaint and f"couchring: {who}A file" in complaint
        start_once_with(node, "--salvage")
        assert db.revisions() == revisions
        node.stop()
    for absent in ("damaged-1", "workers/2/damaged-1", "workers/7/damaged-1"):
        node.flags["--salvage-from"] = node.data / absent
        assert "not a folder that was set aside" in node.fails_to_start()
    for given in ("{name}", "workers/2/{name}", "{data}/workers/2/{name}"):
        aside = directory.set_aside(node.data / "workers/2")
        start_once_with(node, "--salvage-from", given.format(name=aside.name, data=node.data))
        assert db.revisions() == revisions
        node.stop()


def test_a_deleted_database_comes_back_from_a_worker_that_is_no_longer_wanted(lab):
    node = settled(lab.server(SETTINGS, start=False).use_workers(3).start())
    db, staying = node.create_db(), node.create_db()
    revisions = db.save_all(DOCS)
    staying.save_all(DOCS)
    for count in (3, 1):
        db.drop()
        if count == 1:
            node.use_workers(count).restart()
            settled(node)
        refused(db.get(""), 404)
        (deleted,) = ok(node.http.get("/_cluster/deleted"))["deleted"]
        assert deleted["whole"]
        assert node.http.post(f"/_cluster/deleted/{deleted['id']}/restore", json={}).is_success
        assert db.revisions() == revisions
    eventually(lambda: not os.listdir(node.data / "workers"), "the other workers to go")
    assert db.revisions() == staying.revisions() == revisions
    assert "WARNING" not in node.log()
