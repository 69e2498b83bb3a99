"""A job, its steps, and what each does to the shard map. No I/O.

A job's step and the shard map change in one compare-and-swap, and the work of a step can be done any number
of times. So whoever owns the job, after whatever crash, does the work of the recorded step and moves on.
"""

from collections.abc import Collection, Iterable, Mapping
from itertools import count, product, zip_longest
from random import Random
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from couchring.partition.ring import Range, overlap
from couchring.partition.shardmap import FIRST_HINT_ID, Copy, Database, Shard
from couchring.rebalance.planning.model import GONE, Host, LayoutChange, PlannedShard

Step = Literal[
    "queued", "copy", "catch_up", "build_indexes", "write_both", "switch_reads", "done", "cancelled", "failed"
]
Layout = Literal["shards", "shadow", "filling"]

_ID_MARGIN = 1 << 20
"""Copy ids that are left free at each end, for nodes of earlier releases, which number copies in a row."""


class StepRule(NamedTuple):
    old: Layout | None
    """Where the old layout is during the step."""
    new: Layout | None
    then: Step | None
    """The step that follows when the work is done."""
    reversible: bool
    """Whether the job can roll back, which only takes the new layout out of the map."""


# Until reads switch, every write is led by the old layout, so dropping the new one loses nothing. From
# `write_both` on, every write has its quorum in both, so a read of either meets it.
STEPS: dict[Step, StepRule] = {
    "queued": StepRule("shards", None, "copy", True),
    "copy": StepRule("shards", "filling", "catch_up", True),
    "catch_up": StepRule("shards", "filling", "build_indexes", True),
    "build_indexes": StepRule("shards", "filling", "write_both", True),
    "write_both": StepRule("shards", "shadow", "switch_reads", True),
    "switch_reads": StepRule("shadow", "shards", "done", False),
    "done": StepRule(None, "shards", None, False),
    "cancelled": StepRule("shards", None, None, False),
    "failed": StepRule("shards", None, None, False),
}


class Job(Struct, frozen=True, kw_only=True):
    id: str
    change: LayoutChange
    step: Step = "queued"
    old: tuple[Shard, ...] = ()
    new: tuple[Shard, ...] = ()
    """The two layouts with their copy ids, once the job has started."""
    history: tuple[tuple[int, Step], ...] = ()
    """When each step began."""
    paused: bool = False
    reason: str | None = None
    """Why it is paused, or failed."""
    by_hand: bool = False
    """Asked for through `/_reshard`: it raises the database's Q, and stays listed until it is deleted."""
    forgotten: bool = False
    """Deleted when it could no longer roll back."""

    @property
    def finished(self) -> bool:
        return STEPS[self.step].then is None

    @property
    def under_way(self) -> bool:
        return self.step != "queued" and not self.finished

    @property
    def fresh_copies(self) -> list[Copy]:
        kept = set(copies_of(self.old))
        return [copy for copy in copies_of(self.new) if copy not in kept]

    def touches(self, change: LayoutChange) -> bool:
        return self.change.db_id == change.db_id and overlap(self.change.range, change.range) is not None


def copies_of(layout: Iterable[Shard]) -> list[Copy]:
    return [copy for shard in layout for copy in shard.copies]


def applies(change: LayoutChange, db: Database) -> bool:
    """Whether the shards are still as they were when the change was planned, and in no other job."""
    busy = _within(db.shadow + db.filling, change.range)
    now = tuple(map(PlannedShard.of, _within(db.shards, change.range)))
    return db.id == change.db_id and now == change.old and not busy


def advance(job: Job, db: Database, now: int) -> tuple[Job, Database]:
    step = STEPS[job.step].then
    assert step is not None
    if job.step == "queued":
        job, db = _number_copies(job, db)
        if job.change.kind == "lead":
            step = "done"  # The same copies in another order: every quorum stays what it was.
    if step == "switch_reads" and job.by_hand:
        db = replace(db, q=db.q + len(job.new) - len(job.old))
    return _enter(job, db, step, now)


def with_unused_ids(db: Database, change: LayoutChange, random: Random) -> Database:
    """Number new copies from a random place. A catalog that has gone back would repeat its next ids."""
    wanted = sum(len(target.nodes) for target in change.new)
    while True:
        first = random.randrange(_ID_MARGIN, FIRST_HINT_ID - _ID_MARGIN)
        if db.shard_of_copy.keys().isdisjoint(range(first, first + wanted)):
            return replace(db, next_copy_id=first)


def spare_copies(job: Job, members: Collection[str]) -> tuple[Copy, ...]:
    """Those that a finished job has shown to hold nothing that the remaining copies lack.

    A removed node's copy is left behind unread, and may have writes that no other has.
    """
    if job.step != "done":
        return tuple(job.fresh_copies)
    kept = set(copies_of(job.new))
    return tuple(copy for copy in copies_of(job.old) if copy not in kept and copy.node in members)


def roll_back(
    job: Job, db: Database, step: Literal["cancelled", "failed"], reason: str, now: int
) -> tuple[Job, Database]:
    assert STEPS[job.step].reversible
    return _enter(replace(job, paused=False, reason=reason), db, step, now)


def obstacle(job: Job, hosts: Mapping[str, Host], missed: Collection[str]) -> str | None:
    """Why the job cannot yet switch reads or drop copies, if the `missed` nodes do not answer."""
    kept = set(copies_of(job.old)) & set(copies_of(job.new))
    for shard in job.old + job.new:
        live = [copy for copy in shard.copies if hosts.get(copy.node, GONE).state != "removed"]
        silent = [copy for copy in live if copy.node in missed]
        # A copy that comes or goes must be compared. Copies that stay may be away, but not a whole quorum.
        needed = [copy for copy in silent if copy not in kept or len(silent) > len(shard.copies) // 2]
        if needed:
            return f"Node {needed[0].node} is down."
        if len(silent) == len(live):
            return "No copy of a shard is up."
    return None


def comparisons(job: Job, hosts: Mapping[str, Host]) -> list[tuple[Copy, Copy]]:
    """Pairs of a new copy and an old one, such that every copy that comes or goes is in some pair."""
    pairs: list[tuple[Copy, Copy]] = []
    for new, old in product(job.new, job.old):
        if new.begin > old.end or old.begin > new.end:
            continue
        takers, givers = ([c for c in s.copies if hosts.get(c.node, GONE).readable] for s in (new, old))
        if takers and givers:
            # In order of node, so that the two of a pair are mostly on one.
            coming = sorted((copy for copy in takers if copy not in givers), key=lambda copy: copy.node)
            going = sorted((copy for copy in givers if copy not in takers), key=lambda copy: copy.node)
            pairs += [(taker or takers[0], giver or givers[0]) for taker, giver in zip_longest(coming, going)]
    return pairs


def best_sources(job: Job, hosts: Mapping[str, Host], new: Copy) -> list[Copy]:
    """The old copies to fill a new one from: those of its comparisons, which the fill then stands for.

    A copy that will lead has none, and is filled from the old lead, in whose order the feed has been read.
    """
    if any(shard.copies[0] == new for shard in job.new):
        return []
    return [old for taker, old in comparisons(job, hosts) if taker == new]


def _number_copies(job: Job, db: Database) -> tuple[Job, Database]:
    old = _within(db.shards, job.change.range)
    existing = {(shard.range, copy.node): copy for shard in old for copy in shard.copies}
    ids = count(db.next_copy_id)
    new = tuple(
        Shard(*to.range, tuple(existing.get((to.range, node)) or Copy(next(ids), node) for node in to.nodes))
        for to in job.change.new
    )
    return replace(job, old=old, new=new), replace(db, next_copy_id=next(ids))


def _enter(job: Job, db: Database, step: Step, now: int) -> tuple[Job, Database]:
    before, row = STEPS[job.step], STEPS[step]
    job = replace(job, step=step, history=(*job.history, (now, step)))
    if (before.old, before.new) == (row.old, row.new):
        return job, db

    def arranged(name: Layout) -> tuple[Shard, ...]:
        others = [shard for shard in getattr(db, name) if not overlap(shard.range, job.change.range)]
        ours = job.old if row.old == name else job.new if row.new == name else ()
        return tuple(sorted([*others, *ours], key=lambda shard: shard.begin))

    shards, shadow, filling = arranged("shards"), arranged("shadow"), arranged("filling")
    return job, replace(db, shards=shards, shadow=shadow, filling=filling)


def _within(layout: Iterable[Shard], span: Range) -> tuple[Shard, ...]:
    return tuple(shard for shard in layout if overlap(shard.range, span))
