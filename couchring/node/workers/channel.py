"""What a worker and its supervisor say to each other, over a socket pair.

The supervisor sends single bytes, most with a client's connection attached. A worker sends lines of JSON.
"""

import asyncio
import os
import shutil
import socket
from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct, json

from couchring.http.acceptor import CONNECTIONS_PER_TURN
from couchring.http.listener import HttpListener

MAY_STOP = b"\xff"
"""The answer to `Drained`. Any other byte comes with a connection, and says which of the ports it came to."""

_LOAD_SECONDS = 0.1


class Ready(Struct, tag=True):
    ports: list[int]
    """Empty from a worker that wants no connections."""
    cluster: str


class MayGrow(Struct, tag=True):
    """From the first worker: the directory and the cluster are fit for new workers."""


class Connections(Struct, tag=True):
    received: int
    """Connections so far."""
    open: int


class Closed(Struct, tag=True):
    """It takes no more connections."""


class Drained(Struct, tag=True):
    """Its own requests are answered. It goes on serving the other workers until it may stop."""


class Emptied(Struct, tag=True):
    """It is no member any more, and holds nothing."""


class StartFailed(Struct, tag=True):
    reason: str


News = Ready | MayGrow | Connections | Closed | Drained | Emptied | StartFailed


class SupervisorChannel:
    """A worker's end."""

    def __init__(self, end: socket.socket, sockets: Path) -> None:
        self._end, self.sockets = end, sockets
        self._listeners: Sequence[HttpListener] = ()
        self._received = 0
        self._may_stop = asyncio.Event()

    def tell(self, news: News) -> None:
        try:
            self._end.sendall(json.encode(news) + b"\n")
        except OSError:
            self._die()

    async def run(self) -> None:
        asyncio.get_running_loop().add_reader(self._end, self._read)
        told = Connections(0, 0)
        while True:
            await asyncio.sleep(_LOAD_SECONDS)
            if told != (
                load := Connections(self._received, sum(each.connections for each in self._listeners))
            ):
                self.tell(told := load)

    def open(self, listeners: Sequence[HttpListener], ready: Ready) -> None:
        self._listeners = listeners
        self.tell(ready)

    def close(self) -> None:
        self._listeners = ()
        self.tell(Closed())

    async def wait_for_siblings(self) -> None:
        """Their requests may need this worker's shards."""
        self._may_stop.clear()
        self.tell(Drained())
        await self._may_stop.wait()

    def _read(self) -> None:
        for _ in range(CONNECTIONS_PER_TURN):
            try:
                byte, attached, _flags, _address = self._end.recvmsg(
                    1, socket.CMSG_LEN(4), socket.MSG_DONTWAIT
                )
            except BlockingIOError:
                return
            except OSError:
                byte, attached = b"", []
            if not byte:
                self._die()
            elif byte == MAY_STOP:
                self._may_stop.set()
            else:
                self._received += 1
                # A process that is out of file descriptors gets the byte alone.
                for descriptor in (each for _, _, data in attached for each in memoryview(data).cast("i")):
                    self._take(socket.socket(fileno=descriptor), byte[0])

    def _take(self, connection: socket.socket, port: int) -> None:
        connection.set_inheritable(False)
        if port < len(self._listeners):
            self._listeners[port].take(connection)
        else:
            connection.close()

    def _die(self) -> None:
        """The supervisor has been killed, and so the node. It ends as abruptly as a single process would."""
        shutil.rmtree(self.sockets, ignore_errors=True)
        os._exit(1)
