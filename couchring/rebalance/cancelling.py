"""Calling off a job or a request, and saying what came of it."""

from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.mirror import Entry
from couchring.cluster.tables import DATABASES
from couchring.errors import Conflict, NotFound
from couchring.partition.shardmap import Database
from couchring.partition.workers import nodes_of
from couchring.rebalance.commands import Commands
from couchring.rebalance.committer import entries
from couchring.rebalance.ledger import CALLED_OFF, JOBS, ONLY, REQUESTS, ROUNDS, Ledger
from couchring.rebalance.members import Members
from couchring.rebalance.orders import Order, open_orders
from couchring.rebalance.steps import STEPS, Job, roll_back
from couchring.runtime.environment import Environment


class Cancelled(Struct):
    rolled_back: list[str]
    going_on: list[str]
    """The open jobs of the same database or request."""
    message: str


class Cancelling:
    def __init__(
        self, env: Environment, catalog: Catalog, ledger: Ledger, commands: Commands, members: Members
    ) -> None:
        self._env, self._catalog, self._ledger = env, catalog, ledger
        self._commands, self._members = commands, members
        self._change = catalog.change

    async def cancel(self, job_or_order: str) -> Cancelled:
        for order in open_orders(self._ledger):
            if order.id == job_or_order:
                return await self._cancel_order(order)
        return await self._cancel_job(job_or_order, forget=False)

    async def forget(self, job_id: str) -> None:
        """Cancel a job and take it off the list. One that has switched reads runs on, unlisted."""
        await self._cancel_job(job_id, forget=True)

    async def _cancel_job(self, job_id: str, forget: bool) -> Cancelled:
        ledger, first = self._ledger, self._commands.job(job_id)
        name, db_id = first.change.db, first.change.db_id
        withdrawn = spared = False

        def changes() -> list[Entry]:
            nonlocal withdrawn, spared
            job, withdrawn, spared = self._commands.job(job_id), False, False
            if job.under_way and not STEPS[job.step].reversible:
                if not forget:
                    raise Conflict("Reads have switched; the job will end.")
                return [self._change(JOBS, job_id, replace(job, forgotten=True, paused=False))]
            if job.finished and job.step != "cancelled" and not forget:
                raise Conflict("The job has ended.")
            made: list[Entry] = []
            if (db := ledger.database_of(name, db_id)) and not job.finished:
                job, db = self._rolled_back(job, db)
                # What asked for the job is withdrawn too, lest it be planned again.
                if withdrawn := not job.by_hand and name in ledger.requests:
                    db, made = self._withdrawal(db)
                if spared := not job.by_hand and (ledger.round_due() or ledger.evacuation_due()):
                    rounds = replace(ledger.rounds, spared=tuple(sorted({*ledger.rounds.spared, name})))
                    made.append(self._change(ROUNDS, ONLY, rounds))
                made += entries(self._env, self._catalog, job, db)
            unlisted = [self._change(JOBS, job_id, None)] if forget else []
            return list({entry.key: entry for entry in made + unlisted}.values())

        def is_sibling(job: Job) -> bool:
            return job.change.db_id == db_id and not job.by_hand

        await self._commands.commit(changes)
        others = await self._roll_back(is_sibling) if withdrawn else []
        what = "The job is rolled back."
        if withdrawn:
            what = self._after_reshard(name, db_id)
        elif spared:
            what += f" The rebalance or drain goes on without the rest of {name}."
        return self._outcome(what, [job_id, *others], lambda job: job.change.db_id == db_id)

    async def _cancel_order(self, order: Order) -> Cancelled:
        ledger = self._ledger

        def serves_it(job: Job) -> bool:
            if job.by_hand:
                return False
            if order.db is not None:
                return job.change.db == order.db
            old = {node for target in job.change.old for node in target.nodes}
            if order.node is not None:
                return order.node in (*old, *nodes_of(old)) and job.change.db not in ledger.requests
            staying = all(node in ledger.members and ledger.members[node].state == "active" for node in old)
            return staying and job.change.db not in ledger.requests

        if order.db is not None:
            db = self._catalog.database(order.db)
            await self._commands.commit(lambda: self._without_request(self._catalog.current(db)))
            rolled_back = await self._roll_back(serves_it)
            return self._outcome(self._after_reshard(db.name, db.id), rolled_back, serves_it)
        if order.node is not None:
            await self._members.undrain(order.node)
        else:
            await self._commands.commit(self._without_round)
        what = f"The rest of {order.title} is called off. What has moved stays where it is."
        return self._outcome(what, await self._roll_back(serves_it), serves_it)

    def _without_request(self, db: Database) -> list[Entry]:
        if db.name not in self._ledger.requests:
            raise Conflict("The request has ended.")
        db, made = self._withdrawal(db)
        return [*made, self._change(DATABASES, db.name, db)]

    def _without_round(self) -> list[Entry]:
        rounds = self._ledger.rounds
        rounds = replace(rounds, answered=rounds.asked, balanced_for=self._ledger.membership(), absent=())
        return [self._change(ROUNDS, ONLY, rounds)]

    def _withdrawal(self, db: Database) -> tuple[Database, list[Entry]]:
        request = self._ledger.requests[db.name]
        made = [self._change(REQUESTS, db.name, None)]
        if request.db_id != db.id:
            return db, made
        # An earlier record of half-cut ranges knows better what they were to begin with.
        earlier = self._ledger.called_off.get(db.name)
        if earlier is None or earlier.db_id != db.id or not earlier.recut:
            made.append(self._change(CALLED_OFF, db.name, request))
        return replace(db, q=min(request.former_q, len(db.shards)), n=request.former_n), made

    def _rolled_back(self, job: Job, db: Database) -> tuple[Job, Database]:
        return roll_back(job, db, "cancelled", "Cancelled by the operator.", int(self._env.now()))

    async def _roll_back(self, chosen: Callable[[Job], bool]) -> list[str]:
        """Those of the open jobs that still can, one at a time: there may be more than fit in a commit."""
        ledger = self._ledger
        ids = [job.id for job in ledger.open_jobs() if chosen(job)]
        for job_id in ids:

            def changes(job_id: str = job_id) -> list[Entry]:
                job = self._commands.job(job_id)
                db = ledger.database_of(job.change.db, job.change.db_id)
                if db is None or not STEPS[job.step].reversible:
                    return []
                return entries(self._env, self._catalog, *self._rolled_back(job, db))

            with suppress(NotFound):
                await self._commands.commit(changes)
        return [each for each in ids if each in ledger.jobs and ledger.jobs[each].step == "cancelled"]

    def _after_reshard(self, name: str, db_id: str) -> str:
        what = f"The reshard of {name} is called off."
        if (db := self._ledger.database_of(name, db_id)) is None:
            return what
        fewest = min(len(shard.copies) for shard in db.shards)
        return f"{what} What is done stays: it has Q={len(db.shards)}, and {fewest} of its N={db.n} copies."

    def _outcome(self, what: str, rolled_back: list[str], related: Callable[[Job], bool]) -> Cancelled:
        going_on = [job.id for job in self._ledger.open_jobs() if related(job)]
        if len(rolled_back) > 1:
            what += f" {len(rolled_back)} jobs are rolled back."
        if going_on:
            what += f" These jobs go on: {', '.join(going_on)}."
        return Cancelled(rolled_back, going_on, what)
