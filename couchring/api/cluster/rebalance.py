"""`/_cluster/plan`, `copies`, `rebalance`, `jobs` and `nodes`, and `POST /{db}/_reshard`."""

from collections.abc import Callable, Collection, Iterable
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import asdict

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.catalog import Catalog
from couchring.config.core import MAX_N, MAX_Q
from couchring.config.rebalance import LISTED_CHANGES
from couchring.errors import BadRequest, Forbidden
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.partition.ring import range_name
from couchring.partition.workers import node_of
from couchring.quorum.leads import Leads
from couchring.rebalance import census
from couchring.rebalance.orders import Order, open_orders
from couchring.rebalance.planning.model import LayoutChange, PlannedShard
from couchring.rebalance.preview import Preview
from couchring.rebalance.progress import RebalanceProgress
from couchring.rebalance.service import Rebalancer
from couchring.rebalance.steps import Job
from couchring.rebalance.survey import in_slices

PAUSED = "Stopped by user"


def timestamp(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _layout(targets: Iterable[PlannedShard], name: Callable[[str], str]) -> dict[str, list[str]]:
    return {range_name(target.range): list(map(name, target.nodes)) for target in targets}


def _change(change: LayoutChange) -> dict[str, Any]:
    layouts = {"from": _layout(change.old, node_of), "to": _layout(change.new, node_of)}
    workers = {"from_workers": _layout(change.old, str), "to_workers": _layout(change.new, str)}
    if list(workers.values()) != list(layouts.values()):
        layouts |= workers
    return {"db": change.db, "type": change.kind, **layouts, "bytes": change.bytes}


def _waiting(nodes: Collection[str]) -> dict[str, list[str]]:
    return {"waits_for": sorted(nodes)} if nodes else {}


def _job(job: Job, progress: RebalanceProgress, all_paused: bool) -> dict[str, Any]:
    running = "paused" if job.paused or all_paused else "running" if job.under_way else "queued"
    copied = job.change.bytes if job.step == "done" else progress.copied.get(job.id, 0)
    return {
        "id": job.id,
        **_change(job.change),
        "state": job.step if job.finished else running,
        "step": job.step,
        "bytes_copied": copied,
        "bytes_per_second": progress.rate([job]),
        "seconds_left": progress.seconds_left([job]),
        "reason": job.reason or progress.waiting.get(job.id),
        "started": timestamp(job.history[0][0]),
        "updated": timestamp(job.history[-1][0]),
    }


def _order(order: Order, all_paused: bool) -> dict[str, Any]:
    return {**asdict(order), "state": "paused" if all_paused else "waiting" if order.waits_for else "running"}


def _refuse_forms(request: Request) -> None:
    """These take no body, so `curl -X POST` must do. A browser always names the origin of a forged POST."""
    if b"origin" in request.headers and request.media_type != "application/json":
        raise Forbidden("A request from a browser must have Content-Type: application/json.")


def _q_and_n(given: dict[str, Any]) -> tuple[int | None, int | None]:
    for name, most in (("q", MAX_Q), ("n", MAX_N)):
        if name in given and not (type(given[name]) is int and 1 <= given[name] <= most):
            raise BadRequest(f"The `{name}` value should be a positive integer, at most {most}.")
    return given.get("q"), given.get("n")


class RebalanceRoutes:
    def __init__(self, catalog: Catalog, leads: Leads, rebalancer: Rebalancer) -> None:
        self._catalog = catalog
        self._leads = leads
        self._rebalancer = rebalancer

    def routes(self) -> list[Route]:
        return [
            Route(methods, pattern, handler, Access.SERVER_ADMIN)
            for methods, pattern, handler in (
                ("GET", "/_cluster/copies", self.get_copies),
                ("GET", "/_cluster/plan", self.get_plan),
                ("POST", "/_cluster/rebalance", self.rebalance),
                ("GET", "/_cluster/jobs", self.list_jobs),
                ("POST", "/_cluster/jobs/pause", self.pause_or_resume),
                ("POST", "/_cluster/jobs/resume", self.pause_or_resume),
                ("GET", "/_cluster/jobs/{job}", self.get_job),
                ("DELETE", "/_cluster/jobs/{job}", self.cancel_job),
                ("POST", "/_cluster/jobs/{job}/pause", self.pause_or_resume),
                ("POST", "/_cluster/jobs/{job}/resume", self.pause_or_resume),
                ("POST", "/_cluster/nodes/{node}/drain", self.drain_node),
                ("DELETE", "/_cluster/nodes/{node}/drain", self.undrain_node),
                ("DELETE", "/_cluster/nodes/{node}", self.remove_node),
                ("POST", "/{db}/_reshard", self.reshard_database),
            )
        ]

    async def get_copies(self, request: Request) -> AnyResponse:
        databases = await self._rebalancer.survey.databases()
        lead_of = self._leads.lead_of
        return json_response(await in_slices(census.count(databases, lead_of)))

    async def get_plan(self, request: Request) -> AnyResponse:
        changes, waits_for = await self._planned(request)
        moves = [_change(each) | _waiting(waits_for.get(each.db, ())) for each in changes[:LISTED_CHANGES]]
        totals = {"total": len(changes), "bytes": sum(each.bytes for each in changes)}
        if drops := sum(each.kind == "drop" for each in changes):
            totals["drops"] = drops
        return json_response({**totals, "moves": moves, **_waiting(set().union(*waits_for.values()))})

    async def rebalance(self, request: Request) -> AnyResponse:
        _refuse_forms(request)
        await self._rebalancer.commands.rebalance()
        return ok(202)

    async def list_jobs(self, request: Request) -> AnyResponse:
        rebalancer = self._rebalancer
        progress = await rebalancer.progress()
        paused = rebalancer.ledger.rounds.stopped is not None
        jobs = [_job(job, progress, paused) for job in rebalancer.commands.jobs()]
        orders = [_order(order, paused) for order in open_orders(rebalancer.ledger)]
        state = {"owner": progress.owner, "paused": paused, "planned": progress.planned}
        open_jobs = rebalancer.ledger.open_jobs()
        left = progress.seconds_left(open_jobs, progress.planned_bytes)
        pace = {"bytes_per_second": progress.rate(open_jobs), "seconds_left": left}
        return json_response({**state, **pace, "jobs": jobs, "requests": orders})

    async def get_job(self, request: Request) -> AnyResponse:
        rebalancer = self._rebalancer
        progress = await rebalancer.progress()
        paused = rebalancer.ledger.rounds.stopped is not None
        for order in open_orders(rebalancer.ledger):
            if order.id == request.params["job"]:
                return json_response(_order(order, paused))
        return json_response(_job(rebalancer.commands.job(request.params["job"]), progress, paused))

    async def pause_or_resume(self, request: Request) -> AnyResponse:
        _refuse_forms(request)
        commands, reason = self._rebalancer.commands, PAUSED if request.path[-1] == "pause" else None
        await (
            commands.pause(request.params["job"], reason) if request.params else commands.pause_all(reason)
        )
        return ok()

    async def cancel_job(self, request: Request) -> AnyResponse:
        cancelled = await self._rebalancer.cancelling.cancel(request.params["job"])
        return json_response({"ok": True, **asdict(cancelled)})

    async def drain_node(self, request: Request) -> AnyResponse:
        _refuse_forms(request)
        await self._rebalancer.members.drain(request.params["node"])
        return ok(202)

    async def undrain_node(self, request: Request) -> AnyResponse:
        await self._rebalancer.members.undrain(request.params["node"])
        return ok()

    async def remove_node(self, request: Request) -> AnyResponse:
        await self._rebalancer.members.remove(request.params["node"])
        return ok()

    async def reshard_database(self, request: Request) -> AnyResponse:
        db = request.db
        request.require_json()
        body = await request.json_object()
        if not body or not body.keys() <= {"q", "n"}:
            raise BadRequest("The body must have `q`, `n` or both, and nothing else.")
        await self._rebalancer.commands.reshard(db, *_q_and_n(body))
        return ok(202)

    async def _planned(self, request: Request) -> Preview:
        """For a rebalance, or else for the drain, removal or reshard that the parameters name."""
        survey, query = self._rebalancer.survey, request.query
        given: dict[str, Any] = {name: request.number(name) for name in ("q", "n") if name in query}
        if ("db" in query) != bool(given) or len(query.keys() & {"db", "drain", "remove"}) > 1:
            raise BadRequest("Give `drain`, `remove`, or `db` with `q`, `n` or both, or none of them.")
        if "drain" in query:
            return await survey.if_leaving(query["drain"], "draining")
        if "remove" in query:
            return await survey.if_leaving(query["remove"], "removed")
        if given:
            db = self._catalog.database(query["db"])
            return await survey.if_resharded(db, *_q_and_n(given))
        return await survey.if_rebalanced()
