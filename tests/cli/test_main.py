"""What all commands have in common."""

import os
import pty
import subprocess
import sys

import pytest

from couchring.cli.main import couchring as group
from tests.cli.commands import couchring
from tests.harness import ADMIN, free_port
from tests.harness.program import COUCHRING, couchring_environment


@pytest.mark.parametrize("name", group.list_commands(None))
def test_help_has_an_example(name):
    assert f"couchring {name} " in couchring(name, "--help").text.partition("Example")[2]


def test_a_node_does_not_import_the_tools():
    script = (
        "import sys; from couchring.cli.main import couchring; couchring.get_command(None, 'serve');"
        "print(sorted(name for name in sys.modules if name.startswith('couchring.cli.')))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], env=couchring_environment(), text=True)
    assert "couchring.cli.serve" in loaded
    assert "transfer" not in loaded


def test_the_login_may_come_from_the_environment(server):
    name, password = ADMIN
    assert couchring("status", server.url, COUCHDB_USER=name, COUCHDB_PASSWORD=password).status == 0
    assert couchring("status", server.url.replace("//", f"//{name}@"), COUCHDB_PASSWORD=password).status == 0
    assert "not a server admin" in couchring("status", server.url).complaint()


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("status http://admin:hunter2@{up}", 1, "refused the login"),
        ("status http://admin:hunter2@{closed}", 1, "ConnectError"),
        ("status http://admin:hunter2/x@{closed}", 1, "percent-encoded"),
        ("status admin:hunter2@{closed}", 1, "must be like"),
        ("status {admin} http://admin:hunter2@{closed}", 2, "extra argument"),
        ("http://admin:hunter2\\'@{closed}", 2, "No such command"),
        ("import {admin}/db http://admin:hunter2@{closed}", 1, "No such file"),
        ("status {admin}/db", 1, "URL of a server"),
        ("export {admin}", 1, "URL of a database"),
        ("export {admin}/nowhere", 1, "no database"),
        ("export {admin}/_users/_design", 1, "%2F"),
        ("backup {admin}/_users /no/such/folder/file", 1, "/no/such/folder/file: No such file"),
        ("reshard {admin}/_users", 2, "--q"),
        ("jobs {admin} cancel", 2, "Name the job"),
        ("remove {admin} nobody", 1, "404"),
    ],
)
def test_an_error_is_one_line_without_the_password(server, words, status, cause):
    places = {"up": f"127.0.0.1:{server.port}", "closed": f"127.0.0.1:{free_port()}"}
    line = couchring(*words.format(admin=server.admin_url, **places).split()).complaint(status)
    assert cause in line
    assert "hunter2" not in line
    assert ADMIN[1] not in line


def test_a_terminal_gets_a_progress_bar_and_a_pipe_gets_only_the_data(db):
    db.save({"_id": "a"})
    screen, terminal = pty.openpty()
    try:
        command = [*COUCHRING, "export", db.admin_url]
        data = subprocess.check_output(command, stderr=terminal, env=couchring_environment())
        assert b"100%" in os.read(screen, 10_000)
    finally:
        os.close(screen)
        os.close(terminal)
    assert data == db.get("a").content
