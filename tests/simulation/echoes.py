"""Clients that set something through one node and at once look for it through another.

A change that is not acknowledged may still take effect at any time, so the client goes on under a new name.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

from tests.simulation.client import Exchange
from tests.simulation.cluster import MAIN, Cluster
from tests.simulation.history import Echo

_ACKNOWLEDGED = (200, 201)


def _status(exchange: Exchange) -> int:
    return exchange.status


def _member(name: str) -> Callable[[Exchange], object]:
    return lambda exchange: exchange.json.get(name)


async def drop_design_of_users(cluster: Cluster) -> None:
    """The server's own rules for users need no JavaScript worker, but this design document would."""
    design = await cluster.demand("GET", "/_users/_design/_auth")
    await cluster.demand("DELETE", f"/_users/_design/_auth?rev={design['_rev']}")


class Echoes:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._numbers = count(1)
        self._names = {kind: f"{kind}0" for kind in ("scratch", "note", "user")}
        self._user_rev = ""
        self._notes: dict[str, tuple[Exchange, int]] = {}

    async def prepare(self) -> None:
        await drop_design_of_users(self._cluster)

    async def act(self) -> None:
        actions = [self.local_document, self.database, self.password]
        await self._cluster.random.choices(actions, [4, 1, 1])[0]()

    async def look_again(self) -> None:
        """After healing, every local document still has its last value."""
        for path, (written, value) in self._notes.items():
            await self._look("local document", written, path, value, _member("value"))

    async def local_document(self) -> None:
        path, value = f"/{MAIN}/_local/{self._names['note']}", next(self._numbers)
        self._notes.pop(path, None)
        if written := await self._set("note", "PUT", path, {"value": value}):
            self._notes[path] = written, value
            await self._look("local document", written, path, value, _member("value"))

    async def database(self) -> None:
        """Made, secured, written to and deleted; the next time it is made again under the same name."""
        path, members = f"/{self._names['scratch']}", {"names": [f"member{next(self._numbers)}"]}
        if not (written := await self._set("scratch", "PUT", f"{path}?q=1")):
            return
        await self._look("new database", written, path, 0, _member("doc_count"))
        await self._cluster.request("PUT", f"{path}/doc", {})
        if not (written := await self._set("scratch", "PUT", f"{path}/_security", {"members": members})):
            return
        await self._look("_security", written, f"{path}/_security", members, _member("members"))
        if written := await self._set("scratch", "DELETE", path):
            await self._look("deleted database", written, f"{path}/_security", 404, _status)

    async def password(self) -> None:
        name, password = self._names["user"], f"password{next(self._numbers)}"
        user = {"name": name, "type": "user", "roles": [], "password": password}
        user |= {"_rev": self._user_rev} if self._user_rev else {}
        written = await self._set("user", "PUT", f"/_users/org.couchdb.user:{name}", user)
        self._user_rev = written.json["rev"] if written else ""
        for _ in range(2 if written else 0):
            await self._look("password", written, "/_session", 200, _status, login=(name, password))

    async def _set(self, kind: str, method: str, path: str, body: Any = None) -> Exchange | None:
        exchange = await self._cluster.request(method, path, body)
        if exchange.status in _ACKNOWLEDGED:
            return exchange
        self._names[kind] = f"{kind}{next(self._numbers)}"
        return None

    async def _look(
        self,
        what: str,
        written: Exchange,
        path: str,
        expected: object,
        see: Callable[[Exchange], object],
        **options: Any,
    ) -> None:
        read = await self._cluster.request("GET", path, **options)
        if 200 <= read.status < 500:
            self._cluster.history.echoes.append(Echo(what, written, read, expected, see(read)))
