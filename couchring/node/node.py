"""Builds a node from its parts, and starts and stops them in order."""

from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial

from couchring.access.changes import MemberFeeds
from couchring.access.checks import check_audiences
from couchring.access.lead_changes import MemberChanges
from couchring.access.wakeups import MemberWakeups
from couchring.auth.designs import only_admins_write_designs
from couchring.auth.guards import Guards
from couchring.auth.per_user import UserDatabases
from couchring.auth.service import Auth, Login
from couchring.cluster.backend import Backend, LocalBackend
from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.disk_monitor import DiskMonitor
from couchring.cluster.etcd.backend import EtcdBackend
from couchring.cluster.etcd.client import EtcdApi
from couchring.cluster.gate import Gate
from couchring.cluster.keyring import Keyring
from couchring.cluster.membership import Membership, NodeProfile
from couchring.cluster.messages import State
from couchring.cluster.mirror import Mirror
from couchring.cluster.orphans import LocalOrphans
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.releases import Releases
from couchring.cluster.reloading import Reloader
from couchring.cluster.retirements import RetirementPruner
from couchring.cluster.workers.backend import FirstWorkerBackend
from couchring.config.core import MAX_ACTIVE_REQUESTS, MAX_BUFFERED_BYTES
from couchring.config.values import Config
from couchring.databases.admin import Databases
from couchring.databases.compactor import Compactor
from couchring.databases.deleted import DeletedDatabases
from couchring.databases.orphans import Orphans
from couchring.errors import CouchError, DiskDamaged, DiskError
from couchring.feeds.changes import Feeds
from couchring.feeds.consumers import Consumers
from couchring.feeds.db_updates import DatabaseUpdates
from couchring.feeds.filters import Filters
from couchring.feeds.lead_changes import LeadChanges
from couchring.feeds.times import Times
from couchring.feeds.wakeups import Wakeups
from couchring.handoff.service import Handoff
from couchring.javascript.engine import JavaScript
from couchring.mango.pages import FindPages
from couchring.mango.rows import mango_rows
from couchring.mango.text.mapper import text_fields
from couchring.mango.text.pages import TextPages
from couchring.monitoring.disk_use import DiskUse
from couchring.monitoring.metrics import Metrics
from couchring.monitoring.queries import RunningQueries
from couchring.monitoring.status import Status
from couchring.monitoring.vitals import Vitals
from couchring.partition.workers import number_of
from couchring.query.aggregate import Aggregator
from couchring.query.designs import DesignCache
from couchring.query.find import Mango
from couchring.query.find_indexes import MangoIndexes
from couchring.query.find_text import TextScans
from couchring.query.index_copier import IndexCopier
from couchring.query.listing import Lister
from couchring.query.scatter import Scatter
from couchring.query.search import SearchCoordinator
from couchring.query.upkeep import Upkeep
from couchring.query.validation import Validation
from couchring.query.views import Views
from couchring.quorum.attachment_checks import check_attachments
from couchring.quorum.attachments import Attachments
from couchring.quorum.batches import Batches
from couchring.quorum.dispatcher import Dispatcher
from couchring.quorum.ids import Ids
from couchring.quorum.lead_writes import LeadWrites
from couchring.quorum.leads import Leads
from couchring.quorum.notices import Notices
from couchring.quorum.quorums import MissedQuorums
from couchring.quorum.reader import Reader
from couchring.quorum.room import check_room
from couchring.quorum.turns import Turns
from couchring.quorum.writer import Writer
from couchring.rebalance.service import Rebalancer
from couchring.rebalance.surplus import Surplus
from couchring.replicator.access import check_replication_documents, hide_credentials
from couchring.replicator.service import Replicator
from couchring.retention.readers import OutsideReaders
from couchring.retention.service import Retention
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks
from couchring.runtime.work import Capacity
from couchring.search.kind import FieldMapper, SearchIndexes
from couchring.search.lead import SearchLead
from couchring.search.scripts import SCRIPT_LANGUAGE, script_fields
from couchring.search.workers import SearchWorkers
from couchring.storage.store import Disks, Store
from couchring.views.design import MANGO
from couchring.views.kind import ViewIndexes


class Node:
    """One worker, made inside a running event loop. With no `etcd` its node is a cluster of one."""

    def __init__(
        self,
        profile: NodeProfile,
        config: Config,
        disks: Disks,
        env: Environment,
        secret: bytes = b"",
        etcd: EtcdApi | None = None,
        previous_secret: bytes = b"",
        sibling_secret: bytes = b"",
    ) -> None:
        """With no etcd there is no `secret`, and the node's workers prove `sibling_secret` to each other."""
        self.profile, self.config, self.env = profile, config, env
        self.etcd_urls = etcd.urls if etcd else []
        self._sibling_secret = sibling_secret
        self._tasks = Tasks()
        self._started = AsyncExitStack()
        self._build_cluster(disks, etcd, secret, previous_secret)
        self._build_documents()
        self._build_queries()
        self._build_services()
        self._connect()

    def _build_cluster(self, disks: Disks, etcd: EtcdApi | None, secret: bytes, previous: bytes) -> None:
        name, run = self.profile.name, self.env.random.randbytes(16)
        self.problems = Problems(number_of(name) == 1)
        self.capacity = Capacity(
            lambda: self.config[MAX_BUFFERED_BYTES],
            lambda: self.config[MAX_ACTIVE_REQUESTS],
            self.profile.workers,
        )
        self.store = Store(disks, run)
        mirror = Mirror(self.store.journal)
        self.keyring = Keyring(secret, previous, mirror, self.env)
        secrets: Callable[[], Sequence[bytes]] = (
            self.keyring.secrets if secret else lambda: [self._sibling_secret]
        )
        self.peers: Peers = Peers(name, secrets, run, self.env, lambda: mirror.epoch, self.capacity)
        self._etcd = EtcdBackend(etcd, mirror, name, self.env, self.problems) if etcd else None
        backend: Backend = self._etcd or LocalBackend(mirror)
        if etcd is None and self.profile.has_siblings:
            backend = FirstWorkerBackend(mirror, self.store, self.peers, lambda: self.catalog.catch_up())
        self.catalog: Catalog = Catalog(mirror, backend, self.peers)
        self.copies = LocalCopies(self.catalog, self.peers, self.store)
        self.releases = Releases(self.catalog, self.peers)
        self._disk_monitor = DiskMonitor(self.config, self.env, self.store, self.peers, self.problems)
        self.gate = Gate(self.problems)
        self._membership = Membership(
            self.profile,
            self.env,
            self.store,
            self.peers,
            self.catalog,
            self.problems,
            self.releases,
            self.gate,
            self.keyring,
        )
        self.handoff = Handoff(
            self.config,
            self.env,
            self.store,
            self.peers,
            self.catalog,
            self.copies,
            self.problems,
            self.releases,
        )

    def _build_documents(self) -> None:
        self.missed_quorums = MissedQuorums()
        self.ids = Ids(self.config, self.env)
        self.leads = Leads(self.store, self.peers, self.catalog, self.copies, self.handoff.transfer)
        self.notices = Notices(self.store, self.peers)
        self.reader = Reader(
            self.config, self.peers, self.catalog, self.copies, self.missed_quorums, self.leads
        )
        self.compactor = Compactor(self.config, self.env, self.store, self.peers, self.catalog)
        self.attachments = Attachments(
            self.config, self.env, self.store, self.catalog, self.handoff.blobs, self.compactor.note_upload
        )
        self.dispatcher = Dispatcher(self.peers, self.catalog, self.missed_quorums, self.leads)
        self.writer = Writer(
            self.config, self.catalog, self.dispatcher, self.reader, self.notices, self.attachments
        )
        self.batches = Batches(self.peers)
        self.turns = Turns(self.env, self.peers, self.leads)
        self._lead_writes = LeadWrites(
            self.config,
            self.env,
            self.store,
            self.peers,
            self.copies,
            self.missed_quorums,
            self.leads,
            self.handoff.blobs,
            self.handoff.receiver,
        )

    def _build_queries(self) -> None:
        self.js = JavaScript(self.config)
        self.scatter = Scatter(self.env, self.catalog, self.copies, self.leads)
        self.lister = Lister(self.store, self.leads, self.scatter)
        self.designs = DesignCache(self.catalog, self.lister, self.notices, self.capacity.budget)
        # Through a lambda, so that a simulation can replace the worker processes.
        json_rows = partial(mango_rows, lambda *call: self.js.call(*call))
        trees = ViewIndexes(self.store, self.js, self.config, self.env, self.capacity, {MANGO: json_rows})
        self._index_copier = IndexCopier(self.env, self.store, self.peers, self.copies, trees)
        workers = SearchWorkers(self.js.parallelism)
        field_mappers: dict[str, FieldMapper] = {
            SCRIPT_LANGUAGE: partial(script_fields, self.js),
            MANGO: partial(text_fields, self.js.call),
        }
        texts = SearchIndexes(
            self.store, self.env, self.capacity, workers, self.js.parallelism, field_mappers
        )
        kinds, search_lead = (trees, texts), SearchLead(texts, workers)
        self.search = SearchCoordinator(
            self.config,
            self.releases,
            self.copies,
            self.leads,
            self.scatter,
            self.designs,
            self.js,
            workers,
            search_lead,
        )
        self.upkeep = Upkeep(
            self.env, self.store, self.peers, self.catalog, self.copies, kinds, self.designs, self.notices
        )
        self.views = Views(
            self.config,
            self.peers,
            self.copies,
            self.leads,
            self.scatter,
            self.designs,
            self.js,
            trees,
            self.upkeep,
        )
        indexes = MangoIndexes(self.config, self.releases, self.reader, self.writer, self.designs)
        pages = FindPages(self.store.disks.data, trees)
        text_scans = TextScans(self.scatter, self.search, TextPages(self.store.reads, search_lead))
        self.mango = Mango(self.config, self.env, self.reader, self.scatter, indexes, pages, text_scans)
        self.aggregator = Aggregator(
            self.env, self.releases, self.copies, self.leads, indexes, pages, text_scans
        )
        self.databases = Databases(
            self.config, self.env, self.catalog, self.releases, self.copies, self.leads, self.compactor
        )
        self._local_orphans = LocalOrphans(self.store, self.peers, self.catalog, self.problems)
        self._pruner = RetirementPruner(self.store, self.peers, self.catalog)
        self.orphans = Orphans(
            self.config,
            self.store,
            self.peers,
            self.catalog,
            self.releases,
            self._local_orphans,
            self.databases,
            self.notices,
        )
        self.deleted = DeletedDatabases(self.env, self.peers, self.catalog, self.orphans)
        self.wakeups = Wakeups(self.store, self.peers, self.catalog)
        self.times = Times(self.env, self.store, self.peers, self.catalog, self.releases)
        self.feeds = Feeds(self.catalog, self.leads, self.wakeups)
        filters = Filters(self.config, self.reader, self.designs, self.js).by_name
        self._lead_changes = LeadChanges(
            self.store.reads, self.copies, self.leads, self.handoff.translator, self.wakeups, filters
        )
        self._member_wakeups = MemberWakeups(self.peers, self.catalog)
        self.member_feeds = MemberFeeds(
            self.env, self.catalog, self.leads, self.databases, self.wakeups, self._member_wakeups
        )
        self._member_changes = MemberChanges(
            self.copies, self.leads, self.handoff.translator, self._member_wakeups, self._lead_changes
        )
        self.db_updates = DatabaseUpdates(self.store, self.peers, self.catalog)

    def _build_services(self) -> None:
        build_indexes = self.upkeep.build
        self.auth = Auth(
            self.config,
            self.env,
            self.store,
            self.peers,
            self.catalog,
            self.notices,
            self.reader,
            self.writer,
            self.databases,
            self.problems,
            self.keyring,
        )
        self._user_databases = UserDatabases(
            self.config, self.peers, self.catalog, self.problems, self.reader, self.feeds, self.databases
        )
        self.replicator = Replicator(
            self.config,
            self.env,
            self.store,
            self.peers,
            self.catalog,
            self.notices,
            self.reader,
            self.writer,
            self.lister,
        )
        self.rebalancer = Rebalancer(
            self.config,
            self.env,
            self.store,
            self.peers,
            self.catalog,
            self.copies,
            self.problems,
            self.handoff.transfer,
            self.handoff.recorder,
            build_indexes,
            self._index_copier,
        )
        self.surplus = Surplus(
            self.profile,
            self.store,
            self.catalog,
            self.problems,
            self.rebalancer.ledger,
            self.rebalancer.members,
        )
        busy = (
            self.surplus.is_busy,
            lambda: self.handoff.auditor.busy,
            self.auth.system_databases.is_busy,
            lambda: self._local_orphans.busy,
            lambda: not self.rebalancer.settled,
        )
        task_sources = (
            self.compactor.active_tasks,
            self.upkeep.active_tasks,
            self.replicator.active_tasks,
        )
        self.status = Status(
            self.peers, self.catalog, self.problems, self.releases, self.handoff.sync, busy, task_sources
        )
        self.readers = OutsideReaders(self.config, self.env.now, self.catalog, self.releases)
        self.consumers = Consumers(
            self.peers, self.catalog, [self.replicator.consumers, self.readers.consumers]
        )
        self.retention = Retention(
            self.config,
            self.env,
            self.store,
            self.peers,
            self.catalog,
            self.copies,
            self.problems,
            self.leads,
            self.writer,
            self.status.is_settled,
            self.handoff.translator,
            self.consumers,
            build_indexes,
        )
        self.queries = RunningQueries(self.config, self.env, self.peers, self.releases)
        self.disk_use = DiskUse(self.store, self.peers, self.catalog, self.releases, self.upkeep)
        self.vitals = Vitals(self.store, self.peers, self.auth.authenticator)
        self._metrics = Metrics(
            self.config,
            self.store,
            self.peers,
            self.catalog,
            self.problems,
            self.missed_quorums,
            self.capacity.budget,
            self.rebalancer.ledger,
            self.status,
            self.vitals,
            self.replicator.count_by_state,
        )

    def _connect(self) -> None:
        """What every write, read and commit passes through, each in order."""
        self.writer.checks = (
            only_admins_write_designs,
            check_audiences,
            partial(check_room, self._disk_monitor),
            partial(check_attachments, self.releases),
            self.auth.users.check_write,
            self.views.check_write,
            self.search.check_write,
            partial(check_replication_documents, self.config),
            # Last, so that a validation function sees a document as it will be stored.
            Validation(self.config, self.designs, self.js, self.releases).check_write,
        )
        self.guards: Guards = self.auth.users.guard, hide_credentials
        self.auth.authenticator.accounts.on_forget = self._member_wakeups.on_account
        for listener in (
            self.handoff.sync,
            self.notices,
            self.compactor,
            self.wakeups,
            self._member_wakeups,
            self.upkeep,
            self.db_updates,
            self.times,
            self.rebalancer.triggers,
            self.retention,
            self.vitals,
        ):
            self.store.on_commit(listener.on_commit)

    async def start(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        """Return once the node can serve, or say why it may not. Call `stop` even if this fails."""
        on_stop = self._started.push_async_callback
        for stop in (self.catalog.stop, self.peers.stop, self._membership.stop):
            on_stop(stop)
        if self._etcd is None:
            await self._membership.start_alone(self.auth.settings.start)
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
        for part in (self.db_updates, self.times, self.handoff):
            on_stop(part.stop)
            part.start()
        upkeep = Tasks()
        for stop in (
            self.designs.stop,
            self.compactor.stop,
            upkeep.stop,
            self.turns.stop,
            self.dispatcher.stop,
            self.batches.drain,
        ):
            on_stop(stop)
        self.compactor.start()
        upkeep.spawn(self._local_orphans.run())
        upkeep.spawn(self._pruner.run())
        upkeep.spawn(self.deleted.run())
        upkeep.spawn(self.surplus.run())
        upkeep.spawn(self._disk_monitor.run())
        upkeep.spawn(Reloader(self.config, self.auth.settings, self.problems).run())
        for service in (self.upkeep, self.replicator, self.rebalancer, self.retention, self._user_databases):
            on_stop(service.stop)
            service.start()
        on_stop(self.auth.stop)
        await self.auth.start(admin, announce)

    def withdraw(self, trouble: DiskError) -> None:
        """The disk has failed: give up the leads, and go on passing requests to other nodes."""
        if not isinstance(self.store.trouble, DiskDamaged):
            self.store.trouble = trouble
            self.handoff.readiness.review()

    def leave(self) -> None:
        """Hand over the leads and end waiting feeds, ahead of `stop`."""
        self.peers.set_state(State.LEAVING)

    async def stop(self) -> None:
        await self._tasks.stop()
        try:
            await self._started.aclose()
        finally:
            await self.store.journal.close()
