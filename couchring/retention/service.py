"""Keeping each copy's schedule, and doing what is due. A database without rules costs nothing."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.tables import DATABASES
from couchring.config.values import Config
from couchring.documents.drafts import Draft
from couchring.documents.model import Document
from couchring.documents.user import SERVER
from couchring.errors import Conflict
from couchring.feeds.consumers import Consumers
from couchring.handoff.translation.translator import Translator
from couchring.partition.shardmap import Database
from couchring.query.upkeep import BuildIndexes
from couchring.quorum.leads import Leads
from couchring.quorum.writer import Writer
from couchring.retention.holds import Holds
from couchring.retention.rules import NO_RULES, Step, default_rules, rules_of
from couchring.retention.schedule import BATCH, Schedule
from couchring.retention.tombstones import Tombstones
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks, report
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.store import Store

TICK_SECONDS = 0.5
REFUSED_SECONDS = 60.0
"""How long an expiry that a validation function refused waits before it is tried again."""
UNSETTLED_SECONDS = 2.0

Act = Callable[[Database, ShardCopy, list[Document]], Awaitable[list[Document]]]


class Retention:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        problems: Problems,
        leads: Leads,
        writer: Writer,
        is_settled: Callable[[], Awaitable[bool]],
        translator: Translator,
        consumers: Consumers,
        build_indexes: BuildIndexes,
    ) -> None:
        self._env, self._store, self._catalog = env, store, catalog
        self._copies, self._leads, self._writer = copies, leads, writer
        self._holds = Holds(problems)
        self._tombstones = Tombstones(
            env, peers, copies, writer, is_settled, translator, consumers, self._holds, build_indexes
        )
        self._config, self._default = config, NO_RULES
        self._ruled: set[str] = set()
        """The databases with rules of their own."""
        self._next_visit: dict[str, float] = {}
        self._working: set[tuple[bytes, Step | None]] = set()
        self._tasks = Tasks()
        catalog.on_change(DATABASES, self._on_database)

    def start(self) -> None:
        for key in self._store.disks.data.keys(keys.RETAINED, prefix_end(keys.RETAINED)):
            self._ruled.add(key[1:].decode())
            self._next_visit[key[1:].decode()] = 0
        self._tasks.every(TICK_SECONDS, self._tick)

    async def stop(self) -> None:
        await self._tasks.stop()

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        had, has = (db is not None and rules_of(db) != NO_RULES for db in (old, new))
        if had or has:
            self._store.journal.staged[keys.RETAINED + name.encode()] = b"" if has else None
            (self._ruled.add if has else self._ruled.discard)(name)
            self._next_visit[name] = 0

    def on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        if ids and (self._default.tombstone_seconds is not None or copy.database in self._ruled):
            self._next_visit[copy.database] = 0

    def _visit_at(self, name: str, moment: float) -> None:
        self._next_visit[name] = min(moment, self._next_visit.get(name, moment))

    async def _tick(self) -> None:
        if (default := default_rules(self._config)) != self._default:
            self._default = default
            self._next_visit |= dict.fromkeys(self._catalog.names(DATABASES), 0)
        now = self._env.now()
        self._holds.drop_stale(now)
        for name in [name for name, moment in self._next_visit.items() if moment <= now]:
            del self._next_visit[name]
            if db := self._catalog.get(DATABASES, name):
                for copy in self._copies.of(db):
                    self._once(copy, None, partial(self._visit, db, copy))
                await asyncio.sleep(0)

    def _once(self, copy: ShardCopy, step: Step | None, work: Callable[[], Awaitable[None]]) -> None:
        """Each kind of work on a copy has a task of its own, so that a slow one delays no expiry."""
        name = copy.prefix, step

        async def run() -> None:
            try:
                await work()
            except Exception as error:
                report(error)
                self._visit_at(copy.database, 0)
            finally:
                self._working.remove(name)

        if name in self._working:
            self._visit_at(copy.database, 0)
        else:
            self._working.add(name)
            self._tasks.spawn(run())

    async def _visit(self, db: Database, copy: ShardCopy) -> None:
        schedule, more = Schedule(copy), True
        while more:
            more = schedule.advance(rules_of(self._catalog.current(db), self._default))
            await self._store.journal.durable()
            await asyncio.sleep(0)
        if (soonest := schedule.soonest()) is None:
            return
        self._visit_at(db.name, soonest)
        shard = db.shard_of_copy[copy.id]
        if soonest > self._env.now() or shard not in db.shards:
            return
        self._once(copy, Step.FORGET, partial(self._do, db, copy, Step.FORGET, self._tombstones.forget))
        if self._leads.lead_of(shard).id == copy.id:
            self._once(copy, Step.EXPIRE, partial(self._do, db, copy, Step.EXPIRE, self._expire))
            self._once(copy, Step.ERASE, partial(self._do, db, copy, Step.ERASE, self._tombstones.erase))

    async def _do(self, db: Database, copy: ShardCopy, step: Step, act: Act) -> None:
        schedule = Schedule(copy)
        while ids := schedule.due(step, now := self._env.now()):
            # The schedule may lag, so the documents and the rules of this moment decide.
            rules, docs = (
                rules_of(self._catalog.current(db), self._default),
                {doc_id: copy.document(doc_id) for doc_id in ids},
            )
            fates = {doc_id: rules.fate(doc) for doc_id, doc in docs.items() if doc}
            ripe = [
                doc
                for doc in docs.values()
                if doc and (fate := fates[doc.id]) and fate[0] is step and fate[1] <= now
            ]
            waiting = {doc.id for doc in await act(db, copy, ripe)} if ripe else set()
            later = self._env.now() + (REFUSED_SECONDS if step is Step.EXPIRE else UNSETTLED_SECONDS)
            for doc_id in ids:
                doc = copy.staged(doc_id)
                fate = rules.fate(doc) if doc else None
                schedule.put(doc_id, (step, later) if doc_id in waiting and doc == docs[doc_id] else fate)
            await self._store.journal.durable()
            if len(ids) < BATCH or (waiting and step is not Step.EXPIRE):
                return

    async def _expire(self, db: Database, _copy: ShardCopy, docs: list[Document]) -> list[Document]:
        drafts = [Draft(doc.id, {}, [doc.winner.rev], deleted=True) for doc in docs]
        outcomes = (await self._writer.write(db, drafts, SERVER)).outcomes
        errors = (outcome.error for outcome in outcomes)
        return [doc for doc, error in zip(docs, errors, strict=True) if error and error[2] != Conflict.error]
