import os
import re
import signal
import socket

import pytest

from tests.harness import eventually, ok, refused
from tests.harness.dev import Dev
from tests.harness.program import answers


@pytest.fixture
def dev(lab):
    return lab.own(Dev(lab))


def test_the_printed_instructions_work_and_data_and_password_outlast_a_restart(dev):
    dev.start()
    assert dev.printed("Balancer") == dev.url
    assert [dev.printed(f"node{number}") for number in (1, 2, 3)] == dev.node_urls
    password = dev.printed("Password")
    db = dev.db("dbname", (dev.printed("Admin"), password))
    ok(dev.client(db.auth).put("/dbname?q=10"), 201)
    assert ok(db.get(""))["cluster"] == {"q": 10, "n": 3, "w": 2, "r": 2}
    refused(dev.client().get("/_all_dbs"), 401)

    dev.follow("Stop a node")
    eventually(lambda: "node2 has stopped" in dev.log())
    written = {f"doc{number}": db.save({"_id": f"doc{number}"}) for number in range(20)}
    os.kill(int((dev.data / "etcd1.pid").read_text()), signal.SIGKILL)
    eventually(lambda: "etcd1 has stopped" in dev.log())
    # The other two may first have to elect a leader.
    eventually(lambda: dev.client(db.auth).put("/with-two-of-three").status_code in (201, 412))
    dev.follow("Start it again")
    eventually(lambda: answers(f"{dev.node_urls[1]}/_up"))

    dev.process.send_signal(signal.SIGINT)
    assert dev.process.wait(60) == 0
    assert dev.listening() == []
    for path in dev.data.rglob("*"):
        assert not path.is_file() or password.encode() not in path.read_bytes(), path
    for log in dev.data.glob("node*.log"):
        assert "Traceback" not in log.read_text()

    dev.start()
    assert db.revisions() == written
    dev.kill()
    eventually(lambda: dev.listening() == [], "everything to die with the supervisor")

    dev.environment["COUCHDB_PASSWORD"] = "a new one"
    dev.start()
    refused(db.get(""), 401)
    assert db.as_user(("admin", "a new one")).revisions() == written
    assert "a new one" not in dev.log()

    children = [int(file.read_text()) for file in dev.data.glob("*[0-9].pid")]
    assert len(children) == 6
    dev.stop()
    for child in children:
        with pytest.raises(ProcessLookupError):
            os.kill(child, 0)


@pytest.mark.parametrize("which", ["balancer", "node2", "etcd1"])
def test_a_taken_port_is_named(dev, which):
    port = {"balancer": dev.port, "node2": dev.port + 2, "etcd1": dev.internal_port}[which]
    with socket.create_server(("127.0.0.1", port)):
        (line,) = dev.fails_to_start().splitlines()
    assert f"Port {port}," in line
    assert which in line
    assert not dev.data.exists()


def test_a_node_that_cannot_start_stops_the_rest_and_says_why(dev):
    dev.config.write_text("[cluster]\nq = many\n")
    assert re.search(r"node\d did not start.*\[cluster\] q must be", dev.fails_to_start())
    assert dev.listening() == []
