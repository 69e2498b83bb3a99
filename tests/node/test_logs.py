import json
import logging
import sys

import pytest

from couchring.config.logs import MAX_LOG_CHARACTERS
from couchring.node.logs import JsonLines, TextLines
from tests.harness import ADMIN, ok, refused

FORGERY = "a\n2030-01-01 00:00:00,000 ERROR forged\r\x1b[2J\u2028\x85\ud800"


def record(message, error=None):
    failure = None
    if error:
        try:
            raise error
        except Exception:
            failure = sys.exc_info()
    return logging.LogRecord("couchring", logging.WARNING, "", 0, "%s", (message,), failure)


def test_a_name_cannot_start_a_line_or_steer_a_terminal():
    first, *traceback = TextLines().format(record(FORGERY, ValueError(FORGERY))).split("\n")
    assert first.endswith(r"WARNING a\n2030-01-01 00:00:00,000 ERROR forged\r\x1b[2J\u2028\x85\ud800")
    assert traceback[0] == "    Traceback (most recent call last):"
    assert all(line.startswith("    ") and line.isprintable() for line in traceback)
    line = JsonLines("a").format(record(FORGERY, ValueError(FORGERY)))
    assert line.isprintable()
    assert json.loads(line)["message"] == FORGERY


@pytest.mark.parametrize("lines", [TextLines(), JsonLines("a")])
def test_passwords_in_urls_are_hidden_and_messages_bounded(lines):
    url = "https://ann:p@ss" + "word@example.com/db"
    text = lines.format(record(f"from {url}", OSError(url)))
    assert text.count("https://*****@example.com/db") == 2
    assert "ssword" not in text
    assert len(lines.format(record("x" * 10**6))) < MAX_LOG_CHARACTERS + 200


def test_json_lines_with_request_ids_and_no_secrets_and_changed_while_running(lab):
    node = lab.server({"log": {"format": "json", "level": "debug", "access_log": True, "writer": "file"}})
    login = node.client().post("/_session?token=hush", json={"name": ADMIN[0], "password": ADMIN[1]})
    wrong = node.client(("admin", "not-this")).get("/a%0Ab", headers={"X-Couch-Request-ID": "mine-1"})
    refused(wrong, 401)
    assert not [
        word for word in ("hush", ADMIN[1], "not-this", login.cookies["AuthSession"]) if word in node.log()
    ]
    entries = [json.loads(line) for line in node.unread_log().splitlines()]
    assert entries[0]["message"] == "these settings have no effect here: [log] writer"
    warning, access = (entry for entry in entries if entry.get("request_id") == "mine-1")
    assert (warning["level"], warning["node"]) == ("warning", "couchring@localhost")
    assert (access["method"], access["path"], access["status"]) == ("GET", "/a%0Ab", 401)
    assert login.headers["x-couch-request-id"] in [entry.get("request_id") for entry in entries]

    ok(node.http.put("/_node/_local/_config/log/format", json="text"))
    ok(node.http.put("/_node/_local/_config/log/level", json="err"))
    node.unread_log()
    refused(node.client(("admin", "not-this")).get("/x", headers={"X-Couch-Request-ID": "mine-2"}), 401)
    (line,) = node.unread_log().splitlines()
    assert ' INFO [mine-2] request client="127.0.0.1" user=null method="GET" path="/x" status=401 ms=' in line
    ok(node.http.put("/_node/_local/_config/log/access_log", json="false"))
    ok(node.http.get("/"))
    assert node.unread_log() == ""
