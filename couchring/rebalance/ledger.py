"""What the catalog records about rebalancing, and from that, on any node, what work is due."""

from collections.abc import Iterable
from hashlib import blake2b

from msgspec import Struct, json

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES, MEMBERS, Member, T, Table
from couchring.config.rebalance import AUTO, KEPT_JOBS
from couchring.config.values import Config
from couchring.partition.shardmap import Database
from couchring.partition.workers import workers_of
from couchring.rebalance.planning.model import Host
from couchring.rebalance.planning.sizing import is_even
from couchring.rebalance.steps import Job
from couchring.runtime.tasks import Signal


class ReshardRequest(Struct, frozen=True):
    """One database is to get its N copies, spread evenly, and with `recut` its Q even ranges too."""

    db_id: str
    recut: bool
    former_q: int
    former_n: int
    former_edges: tuple[int, ...] = ()
    """Where the shards began when it was made."""


class Rounds(Struct, frozen=True):
    """A round lasts from a reason to rebalance the whole cluster until the plan is empty."""

    asked: int = 0
    answered: int = 0
    """`asked` goes up when an operator or a growing shard wants a round. This is its value at the last."""
    balanced_for: str = ""
    """A fingerprint of the members at the end of the last round."""
    absent: tuple[str, ...] = ()
    """Those that were down then, and so have yet to get their share."""
    evacuated_for: str = ""
    """A fingerprint of the draining and removed members when they last held nothing."""
    spared: tuple[str, ...] = ()
    """Databases with a cancelled job, which the rest of this round leaves alone."""
    cluster_bytes: int = 0
    stopped: str | None = None
    """The operator's reason, while all jobs are paused."""


JOBS = Table("job", Job)
REQUESTS = Table("reshard", ReshardRequest)
CALLED_OFF = Table("called-off", ReshardRequest)
"""Requests that were cancelled, for as long as they leave their database half resharded."""
ROUNDS = Table("rebalance", Rounds)
ONLY = "rounds"
"""The one name in ROUNDS."""


def edges_of(db: Database) -> tuple[int, ...]:
    return tuple(shard.begin for shard in db.shards)


def fingerprint(members: Iterable[Member]) -> str:
    facts = sorted((each.name, each.zone, each.state, each.disk) for each in members)
    return blake2b(json.encode(facts), digest_size=8).hexdigest() if facts else ""


class Ledger:
    def __init__(self, config: Config, peers: Peers, catalog: Catalog) -> None:
        self._config, self._peers, self._catalog = config, peers, catalog
        self.changed = Signal()
        self.members = self._follow(MEMBERS)
        self.jobs = self._follow(JOBS)
        self.requests = self._follow(REQUESTS)
        self.called_off = self._follow(CALLED_OFF)
        self.edits = 0
        """To the rounds and requests. What is asked for again just as it is closed looks unchanged."""
        catalog.on_change(ROUNDS, self._on_edit)
        catalog.on_change(REQUESTS, self._on_edit)
        catalog.on_change(DATABASES, self._on_database)
        peers.on_view(self.changed.fire)
        config.on_change(self.changed.fire)

    @property
    def rounds(self) -> Rounds:
        return self._catalog.get(ROUNDS, ONLY) or Rounds()

    def hosts(self) -> dict[str, Host]:
        return {
            name: Host(member.zone, member.state, self._is_up(name))
            for name, member in sorted(self.members.items())
        }

    def lacks_sibling(self) -> bool:
        """Whether another worker of this node is down."""
        peers = self._peers
        return not all(map(self._is_up, workers_of(peers.node, peers.addresses)))

    def active(self) -> list[str]:
        """The workers that are to hold copies."""
        return [name for name, member in self.members.items() if member.state == "active"]

    def membership(self) -> str:
        return fingerprint(self.members.values())

    def leavers(self) -> str:
        return fingerprint(member for member in self.members.values() if member.state != "active")

    def database_of(self, name: str, db_id: str) -> Database | None:
        db = self._catalog.get(DATABASES, name)
        return db if db is not None and db.id == db_id else None

    def open_jobs(self) -> list[Job]:
        return [job for _, job in sorted(self.jobs.items()) if not job.finished]

    def expired_jobs(self) -> list[Job]:
        """Deleted jobs and those of deleted databases, or else the oldest of many finished ones."""
        jobs = [job for _, job in sorted(self.jobs.items())]
        orphans = [job for job in jobs if self.database_of(job.change.db, job.change.db_id) is None]
        orphans += [job for job in jobs if job.forgotten and job.finished and job not in orphans]
        finished = [job for job in jobs if job.finished and not job.by_hand]
        return orphans or (finished[:-KEPT_JOBS] if len(finished) > 2 * KEPT_JOBS else [])

    def is_half_done(self, name: str) -> bool:
        """Whether a request that was called off has left some of its database's shards changed."""
        request = self.called_off[name]
        db = self.database_of(name, request.db_id)
        if db is None:
            return False
        recut = request.recut and edges_of(db) != request.former_edges and not is_even(db)
        return recut or any(len(shard.copies) > db.n for shard in db.shards)

    def spent_requests(self) -> list[str]:
        """Those that were called off, and have left no trace."""
        busy = {job.change.db for job in self.open_jobs()} if self.called_off else ()
        return [name for name in self.called_off if name not in busy and not self.is_half_done(name)]

    def round_due(self) -> bool:
        rounds = self.rounds
        if rounds.asked != rounds.answered:
            return True
        returned = any(map(self._is_up, rounds.absent))
        return self._config[AUTO] and (returned or rounds.balanced_for != self.membership())

    def round_awaited(self) -> bool:
        """Whether another round follows when a node that missed the last comes back."""
        return self._config[AUTO] and bool(self.rounds.absent)

    def evacuation_due(self) -> bool:
        return self.rounds.evacuated_for != self.leavers()

    def plan_due(self) -> bool:
        return bool(self.requests) or self.round_due() or self.evacuation_due()

    def _is_up(self, node: str) -> bool:
        """One that is shutting down or has lost its disk is as good as down."""
        return self._peers.state_of(node) in (State.SERVING, State.CATCHING_UP)

    def _follow(self, table: Table[T]) -> dict[str, T]:
        records = self._catalog.records(table)

        def note(name: str, _old: T | None, new: T | None) -> None:
            if new is None:
                records.pop(name, None)
            else:
                records[name] = new
            self.changed.fire()

        self._catalog.on_change(table, note)
        return records

    def _on_edit(self, *_: object) -> None:
        self.edits += 1
        self.changed.fire()

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if old is not None and (new is None or new.id != old.id) and (self.jobs or name in self.requests):
            self.changed.fire()
