"""Getting edits to their leads, and again to the next lead if the cluster changes meanwhile."""

import asyncio
from collections.abc import Awaitable, Iterator

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.config.core import PAGE_BYTES
from couchring.documents.edits import Edit, EditKind
from couchring.documents.model import ATTACHMENT_WEIGHT, REV_WEIGHT
from couchring.errors import Unavailable
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.quorum.lead_writes import Outcome, WriteEdits, Written
from couchring.quorum.leads import RETRYABLE, Attempts, Leads
from couchring.quorum.quorums import MissedQuorums, Quorum, missed
from couchring.runtime.slices import Slices
from couchring.runtime.tasks import Tasks

EDITS_PER_CALL = 250
"""A lead applies a call's edits without a pause; this many take it a few milliseconds."""
_REPEATS_PER_EDIT = 8
"""Further edits of a document share its one rewriting, and so many of them cost as much as the first."""
_SHARED_BYTES = PAGE_BYTES // EDITS_PER_CALL
"""A single edit up to this size shares a call with others. For a larger one the call is not the cost."""

_Batch = list[tuple[Edit, asyncio.Future[Written]]]


class Dispatcher:
    def __init__(self, peers: Peers, catalog: Catalog, missed_quorums: MissedQuorums, leads: Leads) -> None:
        self._peers, self._catalog, self._missed_quorums = peers, catalog, missed_quorums
        self._leads = leads
        self._open_batches: dict[tuple[int, str, Quorum], _Batch] = {}
        self._tasks = Tasks()

    async def stop(self) -> None:
        await self._tasks.stop()

    def deliver(self, db: Database, edits: list[Edit], quorum: Quorum) -> Awaitable[Written]:
        """Edits of one document are applied in the order given."""
        if len(edits) == 1 and not edits[0].attachments and _weight(edits[0]) <= _SHARED_BYTES:
            if quorum.strict:
                self._check_reachable(db.shard_of(edits[0].id), quorum)
            return self._share(db, edits[0], quorum)
        return self._deliver_in_runs(db, edits, quorum)

    def _share(self, db: Database, edit: Edit, quorum: Quorum) -> asyncio.Future[Written]:
        """Requests that come in one turn of the loop go to a node in one call, which costs little more."""
        key = db.map_id, self._leads.lead_of(db.shard_of(edit.id)).node, quorum
        batch = self._open_batches.get(key)
        if batch is None or len(batch) == EDITS_PER_CALL:
            batch = self._open_batches[key] = []
            self._tasks.spawn(self._deliver_batch(db, key, batch))
        written: asyncio.Future[Written] = asyncio.get_running_loop().create_future()
        batch.append((edit, written))
        return written

    async def _deliver_batch(self, db: Database, key: tuple[int, str, Quorum], batch: _Batch) -> None:
        if self._open_batches.get(key) is batch:
            del self._open_batches[key]
        failure: Exception = Unavailable("The node is stopping.")
        try:
            written = await self._deliver_run(db, [edit for edit, _ in batch], key[2])
            for (_, waiting), outcome in zip(batch, written.outcomes, strict=True):
                if not waiting.done():
                    waiting.set_result(Written([outcome], written.copies, written.retried))
        except Exception as error:
            failure = error
        finally:
            for _, waiting in batch:
                if not waiting.done():
                    waiting.set_exception(failure)

    async def _deliver_in_runs(self, db: Database, edits: list[Edit], quorum: Quorum) -> Written:
        if quorum.strict or len(edits) > EDITS_PER_CALL:
            for shard in await _shards_of(db, edits):
                self._check_reachable(shard, quorum)
        parts = [await self._deliver_run(db, run, quorum) for run in _runs(edits)]
        outcomes = [outcome for part in parts for outcome in part.outcomes]
        return Written(
            outcomes, min((part.copies for part in parts), default=0), any(part.retried for part in parts)
        )

    async def _deliver_run(self, db: Database, edits: list[Edit], quorum: Quorum) -> Written:
        attempts, results = Attempts(self._catalog), Written([Outcome()] * len(edits), 1 << 30)
        todo: list[int] = list(range(len(edits)))
        while True:
            calls = self._route(db, edits, todo, quorum, attempts)
            todo, failures = [], []
            for (places, _), answer in zip(calls.values(), await self._send(calls), strict=True):
                if isinstance(answer, Written):
                    results.copies = min(results.copies, answer.copies)
                    for at, outcome in zip(places, answer.outcomes, strict=True):
                        results.outcomes[at] = outcome
                elif isinstance(answer, RETRYABLE):
                    todo += places
                    failures.append(answer)
                else:
                    raise answer
            if not todo:
                results.retried = attempts.interrupted
                return results
            todo.sort()
            for failure in failures:
                db = await attempts.again(db, failure)

    def _route(
        self, db: Database, edits: list[Edit], todo: list[int], quorum: Quorum, attempts: Attempts
    ) -> dict[str, tuple[list[int], WriteEdits]]:
        calls: dict[str, tuple[list[int], WriteEdits]] = {}
        leads: dict[int, Copy] = {}
        for at in todo:
            shard = db.shard_of(edits[at].id)
            lead = leads.get(shard.begin) or leads.setdefault(shard.begin, self._leads.lead_of(shard))
            if lead.node not in calls:
                call = WriteEdits(db.name, db.map_id, [], quorum, attempts.interrupted, attempts.force_lead)
                calls[lead.node] = [], call
            places, call = calls[lead.node]
            places.append(at)
            call.edits.append((lead.id, edits[at]))
        return calls

    async def _send(self, calls: dict[str, tuple[list[int], WriteEdits]]) -> list[Written | BaseException]:
        peers = self._peers
        if len(calls) > 1:
            sent = (peers.send(node, call) for node, (_, call) in calls.items())
            return await asyncio.gather(*sent, return_exceptions=True)
        try:
            return [await peers.call(node, call) for node, (_, call) in calls.items()]
        except RETRYABLE as error:
            return [error]

    def _check_reachable(self, shard: Shard, quorum: Quorum) -> None:
        """Refuse before anything is written what is known not to succeed."""
        needed, nodes = quorum.need(shard, self._leads.zone_of)
        available = sum(self._peers.state_of(node) < State.REFILLING for node in nodes)
        if available < (needed if quorum.strict else 1):
            self._leads.lead_of(shard)
            if quorum.strict:
                self._missed_quorums["write"] += 1
                raise missed(available, needed, "are available, so nothing was written")


async def _shards_of(db: Database, edits: list[Edit]) -> list[Shard]:
    shards: dict[int, Shard] = {}
    slices = Slices()
    for edit in edits:
        shard = db.shard_of(edit.id)
        shards[shard.begin] = shard
        if len(shards) == len(db.shards):
            break
        if slices.due():
            await slices.rest()
    return list(shards.values())


def _weight(edit: Edit) -> int:
    return len(edit.body) + REV_WEIGHT * len(edit.path) + ATTACHMENT_WEIGHT * len(edit.attachments)


def _runs(edits: list[Edit]) -> Iterator[list[Edit]]:
    start = weight = cost = 0
    seen: set[str] = set()
    for end, edit in enumerate(edits, 1):
        weight += _weight(edit)
        cost += 1 if edit.id in seen and edit.kind is not EditKind.LOCAL else _REPEATS_PER_EDIT
        seen.add(edit.id)
        if cost >= EDITS_PER_CALL * _REPEATS_PER_EDIT or weight > PAGE_BYTES or end == len(edits):
            yield edits[start:end]
            start, weight, cost, seen = end, 0, 0, set()
