import re
import signal
import socket

import pytest

from tests.harness import ADMIN, ok, refused


def complaint(node):
    """Why the node would not start. It has one line to say it in."""
    (line,) = node.fails_to_start().splitlines()
    return line


def test_the_first_start_makes_a_password_shows_it_once_and_keeps_only_a_hash(lab):
    node = lab.server(start=False)
    del node.environment["COUCHDB_USER"], node.environment["COUCHDB_PASSWORD"]
    node.start()
    (password,) = re.findall(r"password: (\S+)", node.log())
    refused(node.client().put("/open"), 401)
    ok(node.client(("admin", password)).put("/kept"), 201)

    node.kill()
    node.start()
    assert "kept" in ok(node.client(("admin", password)).get("/_all_dbs"))
    assert re.findall(r"password: (\S+)", node.log()) == [password]
    node.stop()
    for path in node.data.rglob("*"):
        assert not path.is_file() or password.encode() not in path.read_bytes(), path

    node.environment |= {"COUCHDB_USER": ADMIN[0], "COUCHDB_PASSWORD": ADMIN[1]}
    node.start()
    ok(node.http.get("/kept"))
    refused(node.client(("admin", password)).get("/kept"), 401)


def test_ctrl_c_ends_a_waiting_feed_properly_and_exits_cleanly(lab):
    node = lab.server()
    db = node.create_db()
    db.save({"_id": "a"})
    with db.stream("GET", "_changes?feed=continuous&heartbeat=60000") as feed:
        lines = feed.iter_lines()
        assert '"id":"a"' in next(lines)
        node.process.send_signal(signal.SIGINT)
        assert "last_seq" in "".join(lines)
    assert node.process.wait(60) == 0


def test_a_taken_port_is_named(lab):
    node = lab.server(start=False)
    with socket.create_server(("127.0.0.1", node.port)):
        assert str(node.port) in complaint(node)


def test_a_data_directory_that_is_in_use_or_of_a_later_format_is_left_alone(lab):
    first, second = lab.server(), lab.server(start=False)
    db = first.create_db()
    second.flags["--data"] = first.data
    assert str(first.data) in complaint(second)
    db.save({"_id": "a"})

    first.stop()
    (first.data / "FORMAT").write_text("999\n")
    assert "format 999" in complaint(first)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"--etcd": "http://127.0.0.1:1"}, "--name and --peer-port"),
        ({"--etcd": "127.0.0.1:1", "--name": "a", "--peer-port": 1}, "http://"),
        ({"--etcd": "http://127.0.0.1:1", "--join": "http://127.0.0.1:1"}, "not both"),
        ({"--config": "absent.ini"}, "absent.ini"),
    ],
)
def test_flags_that_cannot_work_are_explained(lab, flags, named):
    node = lab.server(start=False)
    node.flags = flags
    node.environment["COUCHRING_SECRET"] = "a secret for this test"
    assert named in complaint(node)
