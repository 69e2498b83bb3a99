"""CouchDB's `/_reshard`, over the same jobs as `/_cluster/jobs`.

CouchDB splits each copy of a shard in a job of its own. Here one job splits them all, so `node` only picks
the shards.
"""

import re
from collections import Counter
from typing import Any

from couchring.api.cluster.rebalance import PAUSED, timestamp
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES
from couchring.config.rebalance import MAX_REASON, REQUIRE_NODE, REQUIRE_RANGE
from couchring.config.values import Config
from couchring.errors import BadRequest, Conflict, NotFound
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.partition.ring import Range, range_name
from couchring.partition.shardmap import Database, Shard
from couchring.partition.workers import node_of
from couchring.rebalance.service import Rebalancer
from couchring.rebalance.steps import Job, Step
from couchring.rebalance.survey import size_of

_RANGE = re.compile(r"([0-9a-fA-F]{8})-([0-9a-fA-F]{8})")
_SHARD = re.compile(r"shards/(.{17})/(.+)\.[0-9]+")

_SPLIT_STATES: dict[Step, str] = {
    "queued": "new",
    "copy": "initial_copy",
    "catch_up": "topoff1",
    "build_indexes": "build_indices",
    "write_both": "update_shardmap",
    "switch_reads": "source_delete",
    "done": "completed",
    "cancelled": "failed",
    "failed": "failed",
}


def _shard_name(db: Database, span: Range) -> str:
    return f"shards/{range_name(span)}/{db.name}.{db.created}"


def _is_between_workers(job: Job) -> bool:
    """This API knows only nodes, and to it such a job changes nothing."""
    old, new = job.change.old[0], job.change.new[0]
    return job.change.kind == "move" and set(map(node_of, old.nodes)) == set(map(node_of, new.nodes))


class ReshardRoutes:
    def __init__(self, catalog: Catalog, rebalancer: Rebalancer) -> None:
        self._catalog = catalog
        self._rebalancer = rebalancer

    def routes(self) -> list[Route]:
        return [
            Route(methods, pattern, handler, Access.SERVER_ADMIN)
            for methods, pattern, handler in (
                ("GET", "/_reshard", self.get_summary),
                ("GET", "/_reshard/state", self.get_state),
                ("PUT", "/_reshard/state", self.put_state),
                ("GET", "/_reshard/jobs", self.list_jobs),
                ("POST", "/_reshard/jobs", self.create_jobs),
                ("GET", "/_reshard/jobs/{job}", self.get_job),
                ("DELETE", "/_reshard/jobs/{job}", self.delete_job),
                ("GET", "/_reshard/jobs/{job}/state", self.get_job_state),
                ("PUT", "/_reshard/jobs/{job}/state", self.put_job_state),
            )
        ]

    async def get_summary(self, request: Request) -> AnyResponse:
        stopped = self._rebalancer.ledger.rounds.stopped
        states = Counter(job["job_state"] for job in self._jobs(request).values())
        counts = {state: states[state] for state in ("completed", "failed", "running", "stopped")}
        state = "running" if stopped is None else "stopped"
        return json_response({"state": state, "state_reason": stopped, **counts, "total": states.total()})

    async def get_state(self, request: Request) -> AnyResponse:
        stopped = self._rebalancer.ledger.rounds.stopped
        return json_response({"state": "running" if stopped is None else "stopped", "reason": stopped})

    async def put_state(self, request: Request) -> AnyResponse:
        reason = await _reason_to_stop(request, "Cluster-wide resharding stopped by the user")
        await self._rebalancer.commands.pause_all(reason)
        return ok()

    async def list_jobs(self, request: Request) -> AnyResponse:
        jobs = list(self._jobs(request).values())
        return json_response({"total_rows": len(jobs), "offset": 0, "jobs": jobs})

    async def get_job(self, request: Request) -> AnyResponse:
        return json_response(self._job(request))

    async def delete_job(self, request: Request) -> AnyResponse:
        await self._rebalancer.cancelling.forget(self._job(request)["id"])
        return ok()

    async def get_job_state(self, request: Request) -> AnyResponse:
        job = self._job(request)
        return json_response({"state": job["job_state"], "reason": job["state_info"].get("reason")})

    async def put_job_state(self, request: Request) -> AnyResponse:
        reason = await _reason_to_stop(request, PAUSED)
        await self._rebalancer.commands.pause(self._job(request)["id"], reason)
        return ok()

    async def create_jobs(self, request: Request) -> AnyResponse:
        request.require_json()
        body, rebalancer = await request.json_object(), self._rebalancer
        db, shards = _chosen_shards(self._catalog, request.config, body)
        if not shards:
            raise NotFound("missing")
        sizes = await rebalancer.survey.sizes(db)
        results = []
        for shard in shards:
            where = {
                "node": body.get("node") or node_of(shard.copies[0].node),
                "shard": _shard_name(db, shard.range),
            }
            try:
                job = await rebalancer.commands.split(db, shard, size_of(db, shard, sizes))
                results.append({"ok": True, "id": job.id, **where})
            except Conflict as refusal:
                results.append({"error": refusal.reason, **where})
        made = sum("ok" in result for result in results)
        return json_response(results, 201 if made == len(results) else 202 if made else 409)

    def _job_state(self, request: Request, job: Job) -> tuple[str, str | None]:
        stopped = self._rebalancer.ledger.rounds.stopped
        if job.finished:
            return _SPLIT_STATES[job.step], job.reason
        if job.paused or stopped is not None:
            return "stopped", job.reason if job.paused else stopped
        return "running" if job.under_way else "new", None

    def _jobs(self, request: Request) -> dict[str, dict[str, Any]]:
        """By id. Those of a deleted database are gone at once, though the owner has yet to sweep them."""
        rebalancer = self._rebalancer
        return {
            job.id: self._describe(request, job, db)
            for job in rebalancer.commands.jobs()
            if (db := rebalancer.ledger.database_of(job.change.db, job.change.db_id))
            and not _is_between_workers(job)
        }

    def _describe(self, request: Request, job: Job, db: Database) -> dict[str, Any]:
        state, reason = self._job_state(request, job)
        history = [
            {"timestamp": timestamp(at), "type": _SPLIT_STATES[step], "detail": None}
            for at, step in job.history
        ]
        return {
            "id": job.id,
            "type": job.change.kind,
            "source": _shard_name(db, job.change.range),
            "target": [_shard_name(db, target.range) for target in job.change.new],
            "job_state": state,
            "split_state": _SPLIT_STATES[job.step],
            "state_info": {} if reason is None else {"reason": reason},
            "node": node_of(job.change.old[0].nodes[0]),
            "start_time": history[0]["timestamp"],
            "update_time": history[-1]["timestamp"],
            "history": history,
        }

    def _job(self, request: Request) -> dict[str, Any]:
        job = self._jobs(request).get(request.params["job"])
        if job is None:
            raise NotFound("missing")
        return job


async def _reason_to_stop(request: Request, default: str) -> str | None:
    """None for a request to run."""
    request.require_json()
    body = await request.json_object()
    if "state" not in body:
        raise BadRequest("Expected a `state` field")
    if body["state"] not in ("running", "stopped"):
        raise BadRequest("State field not `running` or `stopped`")
    reason = default if body.get("reason") is None else body["reason"]
    if not isinstance(reason, str) or len(reason) > MAX_REASON:
        raise BadRequest(f"`reason` must be a string of at most {MAX_REASON} characters")
    return reason if body["state"] == "stopped" else None


def _chosen_shards(catalog: Catalog, config: Config, body: dict[str, Any]) -> tuple[Database, list[Shard]]:
    for field in ("node", "shard", "db", "range"):
        if not isinstance(body.get(field, ""), str):
            raise BadRequest(f"Invalid `{field}`")
    if body.get("type") != "split":
        raise BadRequest("Job `type` must be `split`")
    node = body.get("node")
    if node is not None and node not in catalog.nodes():
        raise BadRequest("`node` is not a valid node name")
    db, span = _chosen_range(catalog, body)
    for setting, given, name in ((REQUIRE_NODE, node, "node"), (REQUIRE_RANGE, span, "range")):
        if config[setting] and given is None:
            raise BadRequest(f"`{name}` parameter is required")
    return db, [
        each
        for each in db.shards
        if span in (None, each.range) and node in (None, *(node_of(copy.node) for copy in each.copies))
    ]


def _chosen_range(catalog: Catalog, body: dict[str, Any]) -> tuple[Database, Range | None]:
    name, span = body.get("db"), body.get("range")
    if "shard" in body:
        if name is not None or span is not None:
            raise BadRequest("`db` and `shard` are mutually exclusive")
        if not (shard := _SHARD.fullmatch(body["shard"])):
            raise BadRequest("`shard` is invalid")
        span, name = shard.groups()
    if name is None:
        raise BadRequest("Must specify at least `db` or `shard`")
    db = catalog.get(DATABASES, name)
    if db is None:
        raise BadRequest("Invalid `db`")
    if span is None:
        return db, None
    edges = _RANGE.fullmatch(span)
    if edges is None or int(edges[1], 16) >= int(edges[2], 16):
        raise BadRequest("Invalid `range`")
    return db, (int(edges[1], 16), int(edges[2], 16))
