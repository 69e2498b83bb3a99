"""A node's HTTP ports, when it has several workers: each connection goes to the one that has the fewest.

A shared socket or SO_REUSEPORT would leave the choice to chance, and some workers with far more than others.
"""

import socket
import time
from collections.abc import Sequence

from couchring.http.acceptor import CONNECTIONS_PER_TURN
from couchring.http.listener import listen
from couchring.node.workers.process import WorkerProcess


class Door:
    def __init__(self, host: str, ports: Sequence[int]) -> None:
        self.listening = [listen(host, port) for port in ports]
        for each in self.listening:
            each.setblocking(False)
        self._held: tuple[socket.socket, int] | None = None
        """A connection that no worker could take, and the index of its port."""
        self._turn = 0

    def admit(self, workers: Sequence[WorkerProcess]) -> bool:
        """Hand on the connections that wait. False if some must go on waiting."""
        for port, listening in enumerate(self.listening):
            for _ in range(CONNECTIONS_PER_TURN):
                try:
                    self._held = self._held or (listening.accept()[0], port)
                except (BlockingIOError, ConnectionError):
                    break
                except OSError:
                    return False
                if not self._hand(*self._held, workers):
                    return False
                self._held[0].close()
                self._held = None
        return True

    def close(self) -> None:
        for each in (*self.listening, *(self._held or ())[:1]):
            each.close()

    def _hand(self, connection: socket.socket, port: int, workers: Sequence[WorkerProcess]) -> bool:
        # Equals take turns, or the first would get every connection of a client that opens one at a time.
        self._turn += 1
        now, first = time.monotonic(), self._turn % max(1, len(workers))
        in_turn = sorted([*workers[first:], *workers[:first]], key=lambda worker: worker.burden(now))
        return any(worker.hand(connection, port) for worker in in_turn)
