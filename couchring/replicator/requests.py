"""The jobs that `_replicate` asks for. They live in memory only, but outlive any one node.

A one-shot job is started again elsewhere by the node that holds the client's request. A continuous one is an
order that every node keeps, and that nodes tell each other of whenever they meet.
"""

import asyncio
import logging
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any
from urllib.parse import quote

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call, State
from couchring.cluster.peers import Peers, discard
from couchring.cluster.tables import MEMBERS
from couchring.config.core import SILENCE_SECONDS
from couchring.config.replicator import CANCELLATION_SECONDS, MAX_ORDERS
from couchring.config.values import Config
from couchring.databases.admin import check_name
from couchring.documents import json
from couchring.documents.counting import parsed_size
from couchring.documents.user import User
from couchring.errors import BadRequest, CouchError, NotFound, Unauthorized, Unavailable
from couchring.feeds.consumers import Consumer, presumed
from couchring.replicator.consumers import as_consumer, request_name
from couchring.replicator.endpoint import Endpoint, database_in, shown_url
from couchring.replicator.feed import filter_code
from couchring.replicator.placement import candidates, runner
from couchring.replicator.quotas import check_quota
from couchring.replicator.scheduler import Duplicate, ScheduledJob, Scheduler, private_id
from couchring.replicator.spec import Spec, parse_spec, replication_id
from couchring.runtime.environment import Environment
from couchring.runtime.locks import KeyedLock
from couchring.runtime.slices import turn_for
from couchring.runtime.tasks import Tasks, within

log = logging.getLogger(__name__)

_MAX_MOVES = 5
"""How often a waiting client's job follows a dying node to the next."""

_USED_FIELDS = frozenset({*Spec.__struct_fields__, "proxy", "source_proxy", "target_proxy"})
"""A request's other fields mean nothing to a job, and are not kept."""


class JobOrder(Struct, frozen=True, array_like=True):
    id: str
    key: str
    """Places the job, on the same node as a document that asks for the same."""
    user: str | None
    made: float
    """Of two orders with one id, the later holds."""
    fields: bytes | None
    """The request as JSON. None makes this a cancellation."""
    credentials: dict[str, str] = {}
    """The client's own headers, for a source or target that is just the name of a database here."""


class KeepOrder(Call[None]):
    """Answered once a job that the order ends has stopped."""

    wire_name = "KeepOrder"
    order: JobOrder


class ReplicateOnce(Call[bytes]):
    wire_name = "ReplicateOnce"
    order: JobOrder
    user: User


class CancelOnce(Call[bool]):
    wire_name = "CancelOnce"
    id: str
    user: User


class ListOnce(Call[list[tuple[str | None, int]]]):
    """From a sibling: the user and size of each one-shot job that runs here, or is about to."""

    wire_name = "ListOnce"


@dataclass
class _Running:
    order: JobOrder
    job: ScheduledJob
    task: asyncio.Future[Any]
    size: int = 0


class RequestJobs:
    def __init__(
        self, config: Config, env: Environment, peers: Peers, catalog: Catalog, scheduler: Scheduler
    ) -> None:
        self._config, self._env, self._peers = config, env, peers
        self._catalog, self._scheduler = catalog, scheduler
        self._orders: dict[str, JobOrder] = {}
        self._sources: dict[str, str] = {}
        """For each order, the name of the database that its source's address gives."""
        self._sizes: dict[str, int] = {}
        self._ordering: KeyedLock[str | None] = KeyedLock()
        self._cancelled: dict[str, JobOrder] = {}
        self._continuous: dict[str, _Running] = {}
        self._once: dict[str, _Running] = {}
        self._admitting = asyncio.Lock()
        self._applying: list[tuple[str | None, int]] = []
        self._active = False
        self._tasks = Tasks()
        peers.serve(ListOnce, lambda *_: self._sizes_of_once() + self._applying)
        peers.serve(KeepOrder, lambda call, _: self._keep(call.order))
        peers.serve(ReplicateOnce, self._on_once)
        peers.serve(CancelOnce, self._on_cancel)
        peers.on_link(self._tell_all)
        peers.on_view(self._place_all)

    def start(self) -> None:
        self._active = True
        self._place_all()

    async def stop(self) -> None:
        self._active = False
        await self._tasks.stop()

    def consumers(self, database: str) -> list[Consumer]:
        """The requests that may read the database, whichever node is to run them."""
        cluster_id = self._catalog.identity.id
        found = [
            as_consumer(request_name(job_id), running.job, database, cluster_id)
            for job_id, running in (*self._continuous.items(), *self._once.items())
        ]
        found += [
            presumed(request_name(job_id)) for job_id, name in self._sources.items() if name == database
        ]
        return [consumer for consumer in found if consumer is not None]

    # At the node that has the request

    async def order(self, fields: dict[str, Any], credentials: dict[str, str], user: User) -> JobOrder:
        """Raises BadRequest for a request that is no replication."""
        spec = self._spec(fields, credentials)
        # Neither the node's address nor the client's cookie may get into the id.
        local = {
            role: Endpoint(f"http://localhost/{name}/", login=(user.name or "", ""))
            for role, name in _local_names(fields).items()
        }
        named, uuid = replace(spec, **local), self._catalog.identity.id
        kept = json.encode({name: value for name, value in fields.items() if name in _USED_FIELDS})
        # A selector may be megabytes long. Parsing, hashing and sending it then get a turn each.
        await turn_for(len(kept))
        key, code = replication_id(named, uuid, None), await filter_code(spec, self._config)
        await turn_for(len(kept))
        return JobOrder(
            id=replication_id(named, uuid, code) if code else key,
            key=key,
            user=user.name,
            made=self._env.now(),
            fields=kept,
            credentials=credentials if local else {},
        )

    async def run_once(self, order: JobOrder, user: User) -> dict[str, Any]:
        peers = self._peers
        for _ in range(_MAX_MOVES):
            node, changed = runner(order.key, candidates(peers)), peers.changed.next()
            if node is None:
                break
            try:
                result: dict[str, Any] = json.decode(await peers.call(node, ReplicateOnce(order, user)))
                return result
            except Unavailable:
                await within(SILENCE_SECONDS, changed)
        raise Unavailable("No node stayed up to finish the replication. Ask again, and it goes on.")

    async def start_continuous(self, order: JobOrder, user: User) -> str:
        """Returns the job's id. An admin takes over another user's job with that id."""
        async with self._ordering(user.name):
            if not user.is_admin:
                order = _apart(order, self._orders.get(order.id), self._orders)
            known = self._orders.get(order.id)
            if known is not None:
                _check_may_touch(known, user)
            if known is None or replace(known, made=order.made) != order:
                others = (each for each in self._orders.values() if each is not known)
                check_quota(user, _size(order), ((each.user, self._sizes[each.id]) for each in others))
                await self._spread(order)
        return order.id

    async def cancel(self, job_id: str, user: User) -> None:
        if known := self._orders.get(private_id(job_id, user.name)) or self._orders.get(job_id):
            _check_may_touch(known, user)
            await self._spread(self._cancellation(known))
        elif not any((await self._peers.broadcast(CancelOnce(job_id, user))).values()):
            raise NotFound("No replication with that id was started through `_replicate`.")

    async def _spread(self, order: JobOrder) -> None:
        # It must win over the order it replaces, whatever the clocks say.
        if known := self._orders.get(order.id) or self._cancelled.get(order.id):
            order = replace(order, made=max(order.made, known.made + 0.001))
        await self._peers.broadcast(KeepOrder(order))

    def _cancellation(self, order: JobOrder) -> JobOrder:
        return JobOrder(order.id, order.key, order.user, self._env.now(), None)

    # Continuous jobs, at every node

    def _tell_all(self, node: str) -> None:
        for order in (*self._cancelled.values(), *self._orders.values()):
            self._peers.notify(node, KeepOrder(order))

    async def _keep(self, order: JobOrder) -> None:
        known = self._orders.get(order.id) or self._cancelled.get(order.id)
        if known is not None and (known.made, known.fields or b"") >= (order.made, order.fields or b""):
            return
        self._orders.pop(order.id, None)
        self._sources.pop(order.id, None)
        self._sizes.pop(order.id, None)
        self._cancelled.pop(order.id, None)
        (self._cancelled if order.fields is None else self._orders)[order.id] = order
        self._forget_old_cancellations()
        ended = self._halt(order.id)
        if order.fields is not None:
            self._sources[order.id] = _source_name(json.decode(order.fields))
            self._sizes[order.id] = _size(order)
            self._place(order, candidates(self._peers))
        if ended is not None:
            await asyncio.wait([ended])

    def _forget_old_cancellations(self) -> None:
        while oldest := next(iter(self._cancelled.values()), None):
            if len(self._cancelled) <= MAX_ORDERS and oldest.made > self._env.now() - CANCELLATION_SECONDS:
                return
            del self._cancelled[oldest.id]

    def _place_all(self) -> None:
        nodes = candidates(self._peers) if self._orders else []
        for order in self._orders.values():
            self._place(order, nodes)
        if self._peers.state is State.LEAVING:
            for running in self._once.values():
                running.task.cancel()

    def _place(self, order: JobOrder, nodes: list[str]) -> None:
        if not self._active or runner(order.key, nodes) != self._peers.name:
            self._halt(order.id)
        elif order.id not in self._continuous:
            try:
                job = self._job(order)
            except BadRequest as error:
                # This node's settings forbid what those of the node with the request allowed.
                self._tasks.spawn(self._withdraw(order, error))
                return
            self._continuous[order.id] = _Running(order, job, self._tasks.spawn(self._follow(order, job)))

    def _halt(self, job_id: str) -> asyncio.Future[Any] | None:
        running = self._continuous.pop(job_id, None)
        if running is None:
            return None
        self._scheduler.unlist(running.job)
        running.task.cancel()
        return running.task

    async def _follow(self, order: JobOrder, job: ScheduledJob) -> None:
        try:
            await self._scheduler.run(job)
        except Duplicate as error:
            await self._withdraw(order, error)

    async def _withdraw(self, order: JobOrder, cause: CouchError) -> None:
        log.warning("dropped replication %s: %r", order.id, cause.reason)
        await self._spread(self._cancellation(order))

    # One-shot jobs, at the node that runs them

    async def _on_once(self, call: ReplicateOnce, _sender: str) -> bytes:
        order = self._apart_from_other_runs(call.order)
        # A run that is under way may be past what this client has just written. The next one will do for all.
        if earlier := self._once.get(order.id):
            _check_may_touch(earlier.order, call.user)
            await self._result(earlier)
        async with self._admitting:
            running = await self._admit(call)
        _check_may_touch(running.order, call.user)
        return json.encode(await self._result(running))

    async def _admit(self, call: ReplicateOnce) -> _Running:
        size = _size(call.order)
        # Two workers that admit a job at the same moment must each count the other's.
        self._applying = [(call.user.name, size)]
        try:
            elsewhere = await self._peers.tell(self._peers.siblings(), ListOnce())
        finally:
            self._applying = []
        if not self._active or self._peers.state is State.LEAVING:
            raise Unavailable("The node is stopping.")
        order = self._apart_from_other_runs(call.order)
        if order.id not in self._once:
            check_quota(call.user, size, chain(self._sizes_of_once(), *elsewhere.values()))
            job = self._job(order)
            task = self._tasks.adopt(self._scheduler.run(job))
            task.add_done_callback(discard)
            task.add_done_callback(lambda _: self._once.pop(order.id))
            self._once[order.id] = _Running(order, job, task, size)
        return self._once[order.id]

    def _sizes_of_once(self) -> list[tuple[str | None, int]]:
        return [(each.order.user, each.size) for each in self._once.values()]

    def _apart_from_other_runs(self, order: JobOrder) -> JobOrder:
        running = self._once.get(order.id)
        return _apart(order, running.order if running else None, self._once)

    async def _result(self, running: _Running) -> Any:
        await asyncio.wait([running.task])
        if not running.task.cancelled():
            return running.task.result()
        if not self._active or self._peers.state is State.LEAVING:
            raise Unavailable("The node is stopping.")
        raise CouchError("The replication was cancelled.", error="cancelled", status=409)

    async def _on_cancel(self, call: CancelOnce, _sender: str) -> bool:
        running = self._once.get(private_id(call.id, call.user.name)) or self._once.get(call.id)
        if running is not None:
            _check_may_touch(running.order, call.user)
            running.task.cancel()
            await asyncio.wait([running.task])
        return running is not None

    def _job(self, order: JobOrder) -> ScheduledJob:
        assert order.fields is not None
        return ScheduledJob(self._spec(json.decode(order.fields), order.credentials), order.user, id=order.id)

    def _spec(self, fields: dict[str, Any], credentials: dict[str, str]) -> Spec:
        here = self._catalog.records(MEMBERS)[self._peers.name].url
        local = {
            role: {"url": f"{here}/{name}", "headers": credentials}
            for role, name in _local_names(fields).items()
        }
        return parse_spec(fields | local, self._config)


def _local_names(fields: dict[str, Any]) -> dict[str, str]:
    """Of `source` and `target`, those that are the name of a database in this cluster, quoted for a path."""
    names = {}
    for role in ("source", "target"):
        value = fields.get(role)
        name = value.get("url") if isinstance(value, dict) else value
        if isinstance(name, str):
            with suppress(BadRequest):
                check_name(name)
                names[role] = quote(name, safe="")
    return names


def _source_name(fields: dict[str, Any]) -> str:
    return database_in(_local_names(fields).get("source") or shown_url(fields.get("source")) or "")


def _size(order: JobOrder) -> int:
    return parsed_size(order.fields or b"") + sum(map(len, order.credentials.values()))


def _apart(order: JobOrder, known: JobOrder | None, ids: Container[str]) -> JobOrder:
    """The order, with its user's private id if that is among `ids`, or the usual one is another's job."""
    private = private_id(order.id, order.user)
    taken = (
        known is not None
        and known.user != order.user
        and replace(known, user=order.user, made=order.made) != order
    )
    return replace(order, id=private) if taken or private in ids else order


def _check_may_touch(order: JobOrder, user: User) -> None:
    if order.user != user.name and not user.is_admin:
        raise Unauthorized("You are not a server admin, and the replication is another user's.")
