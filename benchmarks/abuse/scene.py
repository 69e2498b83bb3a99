"""The cluster that a case is given, and the list of cases."""

import json
import socket
from base64 import b64encode
from collections.abc import Callable
from contextlib import ExitStack

from tests.harness import Cluster, ok

MEMBER, OUTSIDER, WRITER = ("member", "pear"), ("outsider", "plum"), ("writer", "fig")


class Scene:
    """A cluster with a database `db`, of which MEMBER is a member and OUTSIDER is not."""

    def __init__(self, cluster: Cluster, sockets: ExitStack) -> None:
        self.cluster, self.node, self._sockets = cluster, cluster[0], sockets
        for name, password in (MEMBER, OUTSIDER, WRITER):
            user = {"name": name, "password": password, "roles": [], "type": "user"}
            ok(self.node.http.put(f"/_users/org.couchdb.user:{name}", json=user), 201)
        for name, member in (("abused", MEMBER), ("other", WRITER)):
            ok(self.node.create_db(name, q=6).put("_security", json={"members": {"names": [member[0]]}}))
        self.db = self.node.db("abused")
        """As the admin. `db.as_user(MEMBER)` is the member's."""

    def connect(self) -> socket.socket:
        """It stays open until the end of the case, unless it is closed."""
        return self._sockets.enter_context(socket.create_connection(("127.0.0.1", self.node.port), 60))

    def post_unread(self, path: str, body: object) -> socket.socket:
        return self.ask_unread("POST", path, body if isinstance(body, bytes) else json.dumps(body).encode())

    def ask_unread(self, method: str, path: str, text: bytes = b"") -> socket.socket:
        """A request of the member's to `db`, whose answer nobody reads."""
        login = b64encode(":".join(MEMBER).encode()).decode()
        head = (
            f"{method} {self.db.path}/{path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Basic {login}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(text)}\r\n\r\n"
        )
        connection = self.connect()
        connection.sendall(head.encode() + text)
        return connection


Case = Callable[[Scene], Callable[[], object]]
"""Prepares the data, which is not measured, and returns the abuse, which is."""

CASES: dict[str, Case] = {}


def case(prepare: Case) -> Case:
    CASES[prepare.__name__] = prepare
    return prepare
