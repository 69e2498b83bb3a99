"""The process that starts a node's workers, starts again those that die, and stops them together.

It has no event loop, thread or open LevelDB, so that it can fork at any time.
"""

import gc
import logging
import secrets
import selectors
import shutil
import signal
import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import uvloop

from couchring.config.core import SHUTDOWN_GRACE
from couchring.config.ini import read_ini
from couchring.config.values import Config
from couchring.errors import CouchError, StartupError
from couchring.http.listener import FINISH_SECONDS
from couchring.node.lifecycle import Lifecycle, NodeOptions
from couchring.node.recovery import Rescue
from couchring.node.workers.channel import (
    Closed,
    Drained,
    Emptied,
    MayGrow,
    News,
    Ready,
    StartFailed,
    SupervisorChannel,
)
from couchring.node.workers.door import Door
from couchring.node.workers.process import STOP_SIGNALS, WorkerProcess
from couchring.storage import directory, worker_directories

log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 30.0
"""The pause before a worker is started again doubles each time, until it has once run for this long."""
_RETRY_SECONDS = 0.02
_LEFTOVER_SECONDS = 3.0
"""The workers of a supervisor that has just been killed take a moment to notice."""
_STOP_SECONDS = FINISH_SECONDS + 10
"""Beyond the grace for a balancer. A worker that takes longer to stop is killed."""


class Supervisor:
    def __init__(self, options: NodeOptions, rescue: Rescue) -> None:
        self._options, self._rescue = replace(options, sibling_secret=secrets.token_bytes(32)), rescue
        self._workers: dict[int, WorkerProcess] = {}
        self._due: dict[int, float] = {1: 0.0}
        """When to start each worker that does not run. The others wait until the first is ready."""
        self._pauses: dict[int, float] = {}
        """For each worker that has been started, the pause after its next end."""
        self._wanted: set[int] = set()
        self._ready: Ready | None = None
        self._door: Door | None = None
        self._stop_by: float | None = None
        self._failure = ""
        self._signals, self._wakeup = socket.socketpair()

    def run(self) -> None:
        """Until SIGINT or SIGTERM. Raises StartupError if a worker cannot start for the first time."""
        with ExitStack() as stack:
            self._sockets = Path(tempfile.mkdtemp(prefix="couchring-"))
            stack.callback(shutil.rmtree, self._sockets, ignore_errors=True)
            stack.callback(self._close_sockets)
            self._wakeup.setblocking(False)
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(self._wakeup.fileno()))
            for number in STOP_SIGNALS:
                signal.signal(number, lambda *_: None)
            # A collection in a worker would write to every object, and so copy every page.
            gc.freeze()
            while self._workers or self._stop_by is None:
                self._turn()
        if self._failure:
            raise StartupError(self._failure)

    def _turn(self) -> None:
        now = time.monotonic()
        for number in [number for number, due in self._due.items() if due <= now]:
            self._start(number)
        takers = [worker for worker in self._workers.values() if worker.takes_connections]
        deadlines = list(self._due.values())
        if self._stop_by is not None:
            deadlines.append(max(self._stop_by, now + _RETRY_SECONDS))
            self._go_on_stopping(now, bool(takers))
        watched = [self._signals, *(worker.end for worker in self._workers.values())]
        if self._door is not None and self._door.admit(takers):
            watched += self._door.listening
        elif self._door is not None:
            deadlines.append(now + _RETRY_SECONDS)
        with selectors.PollSelector() as selector:
            for each in watched:
                selector.register(each, selectors.EVENT_READ)
            readable = {
                key.fileobj for key, _ in selector.select(min(deadlines) - now if deadlines else None)
            }
        if self._signals in readable and self._signals.recv(64):
            self._stop()
        for worker in [worker for worker in self._workers.values() if worker.end in readable]:
            try:
                for news in worker.read():
                    self._hear(worker, news)
            except EOFError:
                self._bury(worker)
        self._release_drained()

    def _start(self, number: int) -> None:
        del self._due[number]
        is_first_start = number not in self._pauses
        self._pauses.setdefault(number, _FIRST_PAUSE_SECONDS)
        try:
            self._workers[number] = WorkerProcess(number, partial(self._work, number, is_first_start))
        except OSError as error:
            self._start_again(number, f"cannot be started: {error.strerror}")

    def _work(self, number: int, is_first_start: bool, end: socket.socket) -> int:
        """In the worker's process."""
        self._close_sockets()
        options, channel = self._options, SupervisorChannel(end, self._sockets)
        profile = options.profile.of_worker(number)
        if self._ready is not None and options.etcd is None:
            profile = replace(profile, cluster=self._ready.cluster)
        if options.ini is not None and not is_first_start:
            # The file may have been reloaded since. If it is unusable now, the node still needs its worker.
            with suppress(StartupError):
                options = replace(options, config=Config(read_ini(options.ini)))
        data = worker_directories.path_of(options.data, number)
        directory.wait_until_free(data, _LEFTOVER_SECONDS)
        lifecycle = Lifecycle(replace(options, profile=profile), channel)
        try:
            if is_first_start and data.exists():
                lifecycle.recovery.rescue(self._rescue.of_worker(options.data, number))
            elif is_first_start:
                lifecycle.recovery.rescue(Rescue(accept_loss=self._rescue.accept_loss))
            uvloop.run(lifecycle.run())
        except CouchError as error:
            channel.tell(StartFailed(error.reason))
            return 1
        return 0

    def _hear(self, worker: WorkerProcess, news: News) -> None:
        profile = self._options.profile
        match news:
            case MayGrow():
                self._add(*range(2, profile.workers + 1))
            case Ready():
                worker.has_been_ready, worker.takes_connections = True, bool(news.ports)
                if worker.number == 1 and self._ready is None:
                    self._ready = news
                    self._add(*worker_directories.numbers_in(self._options.data))
                self._open_when_all_are_ready()
            case Closed():
                worker.takes_connections = False
            case Drained():
                worker.drained = True
            case Emptied():
                worker.emptied = True
                worker.signal(signal.SIGTERM)
            case StartFailed():
                worker.failure = news.reason

    def _add(self, *numbers: int) -> None:
        self._wanted.update(numbers)
        if self._ready is not None and self._stop_by is None:
            self._due |= {number: 0.0 for number in sorted(self._wanted) if number not in self._pauses}

    def _open_when_all_are_ready(self) -> None:
        """No sooner, or a database made at once would miss some workers."""
        waiting = self._due or not all(worker.has_been_ready for worker in self._workers.values())
        if self._door is None and self._stop_by is None and self._ready is not None and not waiting:
            profile = self._options.profile
            try:
                self._door = Door(profile.bind, self._ready.ports)
            except StartupError as error:
                self._stop(error.reason)
            else:
                count = sum(number <= profile.workers for number in self._workers)
                log.info("node %s is serving on %s with %d workers", profile.name, profile.url, count)

    def _bury(self, worker: WorkerProcess) -> None:
        number, status = worker.number, worker.reap()
        del self._workers[number]
        how = f"was ended by signal {-status}" if status < 0 else f"has exited with status {status}"
        if worker.emptied and not status:
            worker_directories.erase(self._options.data, number)
            log.info("worker %d has been removed", number)
            if number <= self._options.profile.workers and self._stop_by is None:
                self._due[number] = 0.0
            self._open_when_all_are_ready()
        elif self._stop_by is not None:
            pass
        elif self._door is None and not worker.has_been_ready:
            reason = worker.failure or f"it {how}"
            self._stop(
                reason if number == 1 and worker.failure else f"worker {number} cannot start: {reason}"
            )
        else:
            if time.monotonic() - worker.started > _LONGEST_PAUSE_SECONDS:
                self._pauses[number] = _FIRST_PAUSE_SECONDS
            self._start_again(number, f"has failed: {worker.failure}" if worker.failure else how)

    def _start_again(self, number: int, what: str) -> None:
        pause = self._pauses[number]
        self._due[number], self._pauses[number] = (
            time.monotonic() + pause,
            min(2 * pause, _LONGEST_PAUSE_SECONDS),
        )
        log.warning("worker %d %s; starting it again in %g s", number, what, pause)

    def _stop(self, failure: str = "") -> None:
        if self._stop_by is None:
            self._stop_by = time.monotonic() + self._options.config[SHUTDOWN_GRACE] + _STOP_SECONDS
            self._failure, self._due = failure, {}
            for worker in self._workers.values():
                worker.signal(signal.SIGTERM)

    def _go_on_stopping(self, now: float, has_takers: bool) -> None:
        if self._door is not None and not has_takers:
            self._door.close()
            self._door = None
        if self._stop_by is not None and now >= self._stop_by:
            for worker in self._workers.values():
                worker.signal(signal.SIGKILL)

    def _release_drained(self) -> None:
        """When the whole node stops, no worker goes while another has requests to finish."""
        workers = self._workers.values()
        if self._stop_by is None or all(each.drained or not each.has_been_ready for each in workers):
            for worker in workers:
                if worker.drained:
                    worker.let_stop()

    def _close_sockets(self) -> None:
        """A worker does this too, or its siblings would not notice the supervisor's death."""
        for each in (self._signals, self._wakeup, *(worker.end for worker in self._workers.values())):
            each.close()
        if self._door is not None:
            self._door.close()
