"""The clients that a benchmark runs beside a job, and the memory that the nodes take meanwhile."""

import json
import random
import re
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from benchmarks.load import Rate, hammer, hammer_while
from benchmarks.workloads import CONNECTIONS, Workloads, reading
from tests.harness import Node

T = TypeVar("T")

WRITE_SHARE = 0.5
CREATED_SHARE = 0.05
"""Of the database. The clients make so many documents and then update them, so that its size stays put."""
MEMORY_EVERY_SECONDS = 0.2


@contextmanager
def beside(work: Callable[[threading.Event], T]) -> Iterator[Future[T]]:
    """Run `work` in a thread. It is to return when the event is set, at the end of the block."""
    over = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        try:
            yield thread.submit(work, over)
        finally:
            over.set()


def peak_megabytes(nodes: Sequence[Node], over: threading.Event) -> int:
    """The most of any node. Mapped LevelDB files are page cache, and left out."""
    peak = 0
    while True:
        for node in nodes:
            status = Path(f"/proc/{node.process.pid}/status").read_text()
            peak = max(peak, int(re.findall(r"RssAnon:\s+(\d+)", status)[0]) >> 10)
        if over.wait(MEMORY_EVERY_SECONDS):
            return peak


class Foreground:
    """Many connections, each of which reads or writes one document after another."""

    def __init__(self, data: Workloads) -> None:
        self.written: dict[str, str] = {}
        """The last revision that was acknowledged, of each document that these clients made."""
        self._data = data
        self._chance = random.Random(1)
        self._updatable: deque[str] = deque()
        self._fields = json.dumps(reading(0)).encode()[1:]

    def run_for(self, urls: Sequence[str], seconds: float) -> Rate:
        return hammer(urls, self._ask, CONNECTIONS, seconds, self._hear)

    def run_until(self, urls: Sequence[str], over: threading.Event) -> Rate:
        return hammer_while(urls, self._ask, CONNECTIONS, lambda: not over.is_set(), self._hear)

    def _ask(self) -> tuple[str, str, bytes, bytes]:
        if self._chance.random() >= WRITE_SHARE:
            return self._data.ask_for_a_document()
        if len(self._updatable) > self._data.documents * CREATED_SHARE:
            name = self._updatable.popleft()
            start = f'{{"_id":"{name}","_rev":"{self.written[name]}",'
        else:
            start = f'{{"_id":"w{self._chance.getrandbits(64):016x}",'
        return "POST", self._data.db, start.encode() + self._fields, b'"rev":"'

    def _hear(self, answer: bytes) -> None:
        if answer.startswith(b'{"ok"'):
            saved = json.loads(answer)
            self.written[saved["id"]] = saved["rev"]
            self._updatable.append(saved["id"])
