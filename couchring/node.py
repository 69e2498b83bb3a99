"""Builds a node from its parts, and starts and stops them in order."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial

from couchring.api.app import App
from couchring.api.replication import check_replication_documents, hide_credentials
from couchring.api.routes import ROUTES
from couchring.api.services import Services
from couchring.api.writing import only_admins_write_designs
from couchring.auth.service import Auth, Login
from couchring.cluster.backend import LocalBackend
from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.etcd import EtcdApi
from couchring.cluster.etcd_backend import EtcdBackend
from couchring.cluster.gate import Gate
from couchring.cluster.membership import Membership, Seat
from couchring.cluster.messages import State
from couchring.cluster.mirror import Mirror
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.site import Site
from couchring.config.values import Config
from couchring.environment import Environment
from couchring.errors import CouchError, DiskDamaged, DiskError
from couchring.handoff.service import Handoff
from couchring.quorum.consumers import Consumers
from couchring.quorum.coordinator import Coordinator
from couchring.quorum.db_updates import DatabaseUpdates
from couchring.quorum.filters import Filters
from couchring.quorum.find import Mango
from couchring.quorum.validation import Validation
from couchring.quorum.views import Views
from couchring.rebalance.service import Rebalancer
from couchring.replicator.service import Replicator
from couchring.retention.service import Retention
from couchring.storage.store import Disks, Store
from couchring.tasks import Tasks
from couchring.views.javascript.engine import JavaScript


class Node:
    """Made inside a running event loop. With no `etcd` it is a cluster of one, on the same code path."""

    def __init__(
        self,
        seat: Seat,
        config: Config,
        disks: Disks,
        env: Environment,
        secret: bytes = b"",
        etcd: EtcdApi | None = None,
    ) -> None:
        run = env.random.randbytes(16)
        problems = Problems()
        store = Store(disks, run)
        mirror = Mirror(store.journal)
        peers = Peers(seat.name, secret, run, env, lambda: mirror.epoch)
        self._etcd = EtcdBackend(etcd, mirror, seat.name, env, problems) if etcd else None
        catalog = Catalog(mirror, self._etcd or LocalBackend(mirror), peers)
        copies = LocalCopies(catalog, peers, store)
        self.site = site = Site(seat.name, env, config, store, peers, catalog, copies, problems)
        self.gate = Gate(problems)
        self._membership = Membership(seat, site, self.gate, secret)
        self.handoff = Handoff(site)
        self.coordinator = coordinator = Coordinator(site, self.handoff)
        coordinator.writer.checks.append(only_admins_write_designs)
        self.auth = Auth(site, coordinator, secret)
        self.js = JavaScript(config)
        self.views = Views(site, coordinator, self.js)
        coordinator.writer.checks.append(self.views.check_write)
        coordinator.writer.checks.append(partial(check_replication_documents, config))
        # Last, so that a validation function sees a document as it will be stored.
        coordinator.writer.checks.append(Validation(config, coordinator.designs, self.js).check_write)
        coordinator.change_filters.update(Filters(config, coordinator, self.js).by_name)
        self.replicator = Replicator(site, coordinator)
        self.db_updates = DatabaseUpdates(site)
        self.rebalancer = Rebalancer(site, self.handoff.transfer)
        coordinator.status.busy.append(lambda: not self.rebalancer.settled)
        consumers = Consumers(site, [self.replicator.consumers])
        self.retention = Retention(site, coordinator, self.handoff.positions, consumers)
        self.services = Services(
            site=site,
            coordinator=coordinator,
            auth=self.auth,
            views=self.views,
            mango=Mango(site, coordinator, self.views.indexes),
            replicator=self.replicator,
            db_updates=self.db_updates,
            rebalancer=self.rebalancer,
            guards=[self.auth.users.guard, hide_credentials],
            js=self.js,
            etcd_urls=etcd.urls if etcd else [],
            secret=secret,
        )
        self.app = App(self.services, ROUTES, self.gate)
        self._tasks = Tasks()
        self._started = AsyncExitStack()

    async def start(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        """Return once the node can serve, or say why it may not. Call `stop` even if this fails."""
        site, on_stop = self.site, self._started.push_async_callback
        for stop in (site.catalog.stop, site.peers.stop, self._membership.stop):
            on_stop(stop)
        if self._etcd is None:
            await self._membership.start_alone()
            await self.auth.settings.start()
        else:
            on_stop(self._etcd.stop)
            await self._membership.start_with(self._etcd, self.auth.settings.start)
            if await self._membership.is_kept_out():
                self._tasks.spawn(self._start_when_let_in(admin, announce))
                return
            await self._membership.enter()
        await self._start_work(admin, announce)
        self._tasks.spawn(self._stop_when_shut_out())

    async def _start_when_let_in(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        try:
            await self._membership.enter()
            await self._start_work(admin, announce)
            self.gate.open()
        except CouchError as error:
            self.gate.shut("failed_start", f"This node cannot start: {error.reason}", for_good=True)
        await self._stop_when_shut_out()

    async def _stop_when_shut_out(self) -> None:
        """The process stays, to tell clients and monitors why."""
        await self.gate.shut_for_good.wait()
        self.leave()
        await self._started.aclose()

    async def _start_work(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        on_stop = self._started.push_async_callback
        on_stop(self.js.stop)
        for part in (
            self.db_updates,
            self.handoff,
            self.coordinator,
            self.views,
            self.replicator,
            self.rebalancer,
            self.retention,
        ):
            on_stop(part.stop)
            part.start()
        on_stop(self.auth.stop)
        await self.auth.start(admin, announce)

    def withdraw(self, trouble: DiskError) -> None:
        """The disk has failed: give up the leads, and go on passing requests to other nodes."""
        if not isinstance(self.site.store.trouble, DiskDamaged):
            self.site.store.trouble = trouble
            self.handoff.standing.review()

    def leave(self) -> None:
        """Hand over the leads and end waiting feeds, ahead of `stop`."""
        self.site.peers.set_state(State.LEAVING)

    async def stop(self) -> None:
        await self._tasks.stop()
        try:
            await self._started.aclose()
        finally:
            await self.site.store.journal.close()
