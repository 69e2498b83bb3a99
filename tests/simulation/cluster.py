"""The simulated machines together, and the things that can be done to them, each noted in the history."""

import asyncio
import logging
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from random import Random
from typing import Any

from couchring.cluster.tables import DATABASES
from couchring.config.values import Values
from couchring.documents import json
from couchring.partition.shardmap import Database
from couchring.partition.workers import node_of, nodes_of, number_of, worker_name, workers_of
from couchring.runtime.tasks import Signal, within
from couchring.storage.copy import ShardCopy
from tests.simulation.client import Exchange, send
from tests.simulation.erasures import Erasures
from tests.simulation.etcd import EtcdServer
from tests.simulation.history import History, Kind, Trouble
from tests.simulation.loop import VirtualLoop, current_process
from tests.simulation.machine import ADMIN, Machine, World
from tests.simulation.network import Wires

MAIN = "main"
"""The database whose every revision is followed."""
SETTLE_SECONDS = 90

_SETTINGS: Values = {
    "chttpd_auth": {"iterations": "1"},
    "chttpd_auth_lockout": {"mode": "off"},
    "cluster": {"q": "1"},
    "rebalance": {"delay": "0.3"},
}


class Unsettled(Exception):
    pass


class Cluster:
    def __init__(self, loop: VirtualLoop, random: Random, settings: Values | None = None) -> None:
        self.loop, self.random, self.history = loop, random, History()
        self.wires, self.etcd = Wires(loop, random), EtcdServer(loop, random)
        self.erasures = Erasures(loop, self.history)
        given = settings or {}
        merged = {name: _SETTINGS.get(name, {}) | given.get(name, {}) for name in _SETTINGS | given}
        self._world = World(loop, random, self.wires, self.etcd, merged)
        self.machines: dict[str, Machine] = {}
        self.stirred = Signal()
        """Fires when a shard map changes or a fault comes or goes: the moments at which races are found."""
        self._made = 0
        self._maps: set[int] = set()
        loop.on_error = self._on_error

    def note(self, text: str) -> None:
        self.history.events.append((self.loop.now, text))

    def begin(self, kind: Kind, node: str = "") -> Trouble:
        """Trouble is a host's, since that is what the promises allow to fail."""
        self.history.troubles.append(trouble := Trouble(kind, node_of(node), self.loop.now))
        self.stirred.fire()
        return trouble

    def end(self, trouble: Trouble) -> None:
        trouble.end = self.loop.now
        self.stirred.fire()

    async def idle(self, seconds: float) -> None:
        """Wait for so long, or until just after something has happened."""
        if await within(seconds, self.stirred.next()):
            await asyncio.sleep(self.random.random() ** 3 * 0.02)

    # Machines

    async def start(self, count: int, zones: int = 1, workers: Sequence[int] = (1,)) -> list[Machine]:
        """`workers` has the number for each host in turn. As under a supervisor, the first starts first."""
        firsts = [self.add(f"zone{at % zones}") for at in range(count)]
        others = [
            each for first, size in zip(firsts, cycle(workers)) for each in self.staff(first.name, size)
        ]
        for machines in (firsts, others):
            await asyncio.gather(*map(self.boot, machines))
        return firsts + others

    def staff(self, host: str, workers: int) -> list[Machine]:
        """Set how many workers the host is to start with. Returns those that are new."""
        names = [worker_name(host, number) for number in range(2, workers + 1)]
        zone = self.machines[host].zone
        new = {name: Machine(self._world, name, zone) for name in names if name not in self.machines}
        self.machines |= new
        numbers = [number_of(machine.name) for machine in self.workers_of(host)]
        for machine in self.workers_of(host):
            machine.workers, machine.surplus = workers, tuple(each for each in numbers if each > workers)
        return list(new.values())

    def workers_of(self, host: str) -> list[Machine]:
        return [self.machines[name] for name in workers_of(host, self.machines)]

    def hosts(self) -> list[str]:
        return nodes_of(self.machines)

    def add(self, zone: str = "zone0") -> Machine:
        self._made += 1
        machine = self.machines[f"n{self._made}"] = Machine(self._world, f"n{self._made}", zone)
        return machine

    def twin_of(self, original: Machine) -> Machine:
        """Another host with a copy of its disks. No client or fault knows of it."""
        twin = Machine(self._world, f"{original.name}-twin", original.zone)
        twin.member = original.name
        twin.restore(original.backup())
        return twin

    def boot(self, machine: Machine) -> asyncio.Future[None]:
        self.note(f"{machine.name} starts")
        started = machine.boot()
        machine.node.store.on_commit(self._on_commit)
        machine.node.catalog.on_change(DATABASES, self._on_database)
        self.erasures.watch(machine)
        return started

    def serving(self) -> list[Machine]:
        return [machine for machine in self.machines.values() if machine.serving]

    def any(self) -> Machine:
        return self.random.choice(self.serving() or list(self.machines.values()))

    def database(self, name: str = MAIN) -> Database:
        catalogs = [machine.node.catalog for machine in self.serving()]
        return max(catalogs, key=lambda catalog: catalog.epoch).database(name)

    def cut(self, pairs: set[tuple[str, str]]) -> None:
        self.wires.cut = pairs
        self.wires.retransmit()

    # Requests

    async def request(
        self,
        method: str,
        target: str,
        body: Any = None,
        via: Machine | None = None,
        login: tuple[str, str] = ADMIN,
    ) -> Exchange:
        exchange = await send(via or self.any(), method, target, body, login)
        self.history.exchanges.append(exchange)
        return exchange

    async def demand(self, method: str, target: str, body: Any = None, via: Machine | None = None) -> Any:
        """A request that the run cannot go on without."""
        exchange = await self.request(method, target, body, via)
        if not 200 <= exchange.status < 300:
            raise Unsettled(f"a request that had to succeed failed: {exchange}")
        return exchange.json

    async def settle(self) -> None:
        deadline, pause = self.loop.now + SETTLE_SECONDS, 0.1
        while True:
            status = await self.request("GET", "/_cluster")
            if status.status == 200 and status.json["settled"] and status.json["catalog"]["healthy"]:
                return
            if self.loop.now > deadline:
                jobs = await self.request("GET", "/_cluster/jobs")
                raise Unsettled(f"not settled after {SETTLE_SECONDS} s: {status.body} {jobs.body[-1500:]}")
            await asyncio.sleep(pause)
            pause = min(pause * 1.3, 3)

    # Watching

    @contextmanager
    def capturing_logs(self) -> Iterator[None]:
        logger, handler = logging.getLogger("couchring"), logging.Handler()
        handler.emit = self._on_log
        before = logger.level, logger.propagate
        logger.setLevel(logging.INFO)
        logger.propagate = False
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(before[0])
            logger.propagate = before[1]

    def _on_log(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            self.loop.on_error(record.getMessage(), record.exc_info and record.exc_info[1])
        else:
            process = current_process()
            self.note(f"{process and process.name} logs: {record.getMessage()}")

    def _on_error(self, message: str, error: BaseException | None) -> None:
        process, trace = current_process(), traceback.format_exception(error, limit=-6) if error else []
        self.history.errors.append(
            f"{message}: {error!r} [{self.loop.now:.4f} on {process and process.name}]\n{''.join(trace)}"
        )

    def _on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        history = self.history
        for doc in map(copy.document, ids) if copy.database == MAIN else ():
            known = history.parents[doc.id]
            if not doc.tree.parents.keys() <= known.keys():
                known.update({rev: parent for rev, parent in doc.tree.parents.items() if rev not in known})
                history.tombstones.update(leaf.rev for leaf in doc.tree.leaves if leaf.deleted)
                copy.add_revisions(doc, [leaf.rev for leaf in doc.tree.leaves])
                history.stored_marks.update(json.decode(each.body).get("mark") for each in doc.revisions)

    def _on_database(self, name: str, _old: Database | None, new: Database | None) -> None:
        for shard in new.shards + new.shadow + new.filling if new else ():
            if len(nodes_of(copy.node for copy in shard.copies)) < len(shard.copies):
                self.history.errors.append(f"two copies of a shard of {name} are on one host: {shard}")
        if name == MAIN and new is not None and new.map_id not in self._maps:
            self._maps.add(new.map_id)
            layouts = {"shards": new.shards, "shadow": new.shadow, "filling": new.filling}
            self.note("map: " + "; ".join(f"{key} {_show(each)}" for key, each in layouts.items() if each))
            self.stirred.fire()


def _show(layout) -> str:
    return " ".join(
        f"{shard.begin >> 24:02x}[{','.join(f'{copy.node}#{copy.id}' for copy in shard.copies)}]"
        for shard in layout
    )
