"""`couchring rebalance`, `drain`, `remove` and `reshard`: ask for a change of layout, and see it through."""

import asyncio
from collections.abc import Callable

import click

from couchring.cli.status import OPEN_STATES, Fields, pace_of, show_plan, what_is_down
from couchring.cluster.problems import WHOLE_CLUSTER
from couchring.config.core import MAX_N, MAX_Q
from couchring.partition.ring import even_ranges, range_name
from couchring.replicator.remote import Remote
from couchring.terminal import Failed, count, json_option, progress, report
from couchring.transfer.server import cluster_at, get, locate_database, segment, send

_POLL_SECONDS = 0.25
_STALL_SECONDS = 5.0
"""A cluster with something down never settles. It has done what it can once no job has run for this long."""
_BAR_STEPS = 1000

_no_wait = click.option("--no-wait", is_flag=True, help="Return once the cluster has accepted the request.")
_dry_run = click.option("--dry-run", is_flag=True, help="Show what would be done, and change nothing.")


async def wait_until_settled(cluster: Remote, label: str) -> str:
    """Returns what the work waits for, if the cluster will not settle without an operator."""
    now = asyncio.get_running_loop().time
    active_at, shown = now(), 0
    ours: set[str] = set()
    listing: Fields = {}
    with progress(label, _BAR_STEPS, lambda: pace_of(listing)) as advance:
        while not (state := await get(cluster, "_cluster", Fields))["settled"]:
            listing = await get(cluster, "_cluster/jobs", Fields)
            open_jobs = [job for job in listing["jobs"] if job["state"] in OPEN_STATES]
            if listing["paused"] or (open_jobs and all(job["state"] == "paused" for job in open_jobs)):
                raise Failed("the request is accepted, but jobs are paused; see 'couchring jobs'")
            if failing := _messages(state, lambda problem: problem["kind"] == "failing_job"):
                raise Failed(failing)
            if any(job["state"] == "running" and not job["reason"] for job in open_jobs):
                active_at = now()
            if (obstacle := _obstacle(state)) and now() - active_at > _STALL_SECONDS:
                return obstacle
            ours.update(job["id"] for job in open_jobs)
            copied = sum(min(1, job["bytes_copied"] / (job["bytes"] or 1)) for job in open_jobs)
            done = (len(ours) - len(open_jobs) + copied) / (len(ours) + listing["planned"] or 1)
            advance(step := max(0, int(done * _BAR_STEPS) - shown))
            shown += step
            await asyncio.sleep(_POLL_SECONDS)
    return ""


def _obstacle(state: Fields) -> str:
    """What is down, or else a node that does not serve and says that it needs an operator."""
    unready = {node["name"] for node in state["nodes"] if node["state"] != "serving"}
    told = _messages(
        state, lambda problem: problem["node"] in unready and problem["subject"] != WHOLE_CLUSTER
    )
    return what_is_down(state) or (told and f"an operator: {told}")


def _messages(state: Fields, chosen: Callable[[Fields], bool]) -> str:
    return " ".join(problem["message"] for problem in state.get("problems", []) if chosen(problem))


async def _open_jobs(cluster: Remote) -> list[Fields]:
    listing = await get(cluster, "_cluster/jobs", Fields)
    return [job for job in listing["jobs"] if job["state"] in OPEN_STATES]


def _why(down: str) -> str:
    return f"the work waits for {down}" if down else "see 'couchring jobs --all'"


@click.command(epilog="Example: couchring rebalance http://admin@127.0.0.1:5984")
@click.argument("url")
@_no_wait
@json_option
def rebalance(url: str, no_wait: bool, as_json: bool) -> None:
    """Even out copies and leads, as 'couchring plan' shows."""

    async def run() -> None:
        async with cluster_at(url) as cluster:
            await send(cluster, "POST", "_cluster/rebalance")
            if not no_wait:
                down = await wait_until_settled(cluster, "Rebalancing")
                # A cluster also settles when a job is cancelled, so the plan says whether the work is done.
                if left := (await get(cluster, "_cluster/plan", Fields))["total"]:
                    raise Failed(f"{count(left, 'change')} not made; {_why(down)}")
                if down:
                    raise Failed(_why(down))

    asyncio.run(run())
    report({"ok": True, "done": not no_wait}, as_json, "Started." if no_wait else "The cluster is balanced.")


@click.command(epilog="Example: couchring drain http://admin@127.0.0.1:5984 node2")
@click.argument("url")
@click.argument("node")
@click.option("--cancel", is_flag=True, help="Call a drain off.")
@_dry_run
@_no_wait
@json_option
def drain(url: str, node: str, cancel: bool, dry_run: bool, no_wait: bool, as_json: bool) -> None:
    """Move every copy off a node, so that it can be removed."""

    async def preview() -> Fields:
        async with cluster_at(url) as cluster:
            return await get(cluster, "_cluster/plan", Fields, {"drain": node})

    def leaves_the_node(job: Fields) -> bool:
        return any(node in nodes for nodes in job["from"].values())

    async def run() -> None:
        async with cluster_at(url) as cluster:
            await send(cluster, "DELETE" if cancel else "POST", f"_cluster/nodes/{segment(node)}/drain")
            if cancel or no_wait:
                return
            nodes = (await get(cluster, "_cluster", Fields))["nodes"]
            if any(each["name"] == node and not each["up"] for each in nodes):
                raise Failed(f"{node} is down, and drains once it is back; if it is gone, remove it")
            down = await wait_until_settled(cluster, f"Draining {node}")
            nodes = (await get(cluster, "_cluster", Fields))["nodes"]
            if any(each["name"] == node and each["membership"] == "active" for each in nodes):
                raise Failed(f"the drain of {node} was called off")
            share = (await get(cluster, "_cluster/copies", Fields))["nodes"].get(node, {})
            if left := share.get("copies") or sum(map(leaves_the_node, await _open_jobs(cluster))):
                raise Failed(f"{node} still holds {count(left, 'copy')}; {_why(down)}")

    if dry_run and cancel:
        raise click.UsageError("Give --dry-run or --cancel, not both.")
    if dry_run:
        show_plan(asyncio.run(preview()), as_json)
        return
    asyncio.run(run())
    outcome = (
        "takes copies again" if cancel else "is draining" if no_wait else "is drained and can be removed"
    )
    report({"ok": True, "done": cancel or not no_wait}, as_json, f"{node} {outcome}.")


@click.command(epilog="Example: couchring remove http://admin@127.0.0.1:5984 node2")
@click.argument("url")
@click.argument("node")
@json_option
def remove(url: str, node: str, as_json: bool) -> None:
    """Take a drained or dead node out of the cluster, for good.

    The copies of a dead node are made anew from the others. A write that only it had is lost.
    """

    async def run() -> None:
        async with cluster_at(url) as cluster:
            await send(cluster, "DELETE", f"_cluster/nodes/{segment(node)}")

    asyncio.run(run())
    report({"ok": True, "done": True}, as_json, f"{node} is removed.")


@click.command(epilog="Example: couchring reshard http://admin@127.0.0.1:5984/orders --q 16")
@click.argument("db_url")
@click.option("--q", type=click.IntRange(1, MAX_Q), help="Shards.")
@click.option("--n", type=click.IntRange(1, MAX_N), help="Copies of each shard.")
@_dry_run
@_no_wait
@json_option
def reshard(db_url: str, q: int | None, n: int | None, dry_run: bool, no_wait: bool, as_json: bool) -> None:
    """Change a database's Q or N while it serves requests."""
    if q is None and n is None:
        raise click.UsageError("Give --q, --n or both.")
    asked = {name: value for name, value in (("q", q), ("n", n)) if value is not None}

    async def preview() -> Fields:
        server, db = await locate_database(db_url)
        params = {name: str(value) for name, value in asked.items()} | {"db": db}
        async with server.open(retries_per_request=0) as cluster:
            return await get(cluster, "_cluster/plan", Fields, params)

    async def run() -> Fields:
        server, db = await locate_database(db_url)
        async with server.open(retries_per_request=0) as cluster:
            await send(cluster, "POST", f"{segment(db)}/_reshard", asked)
            if no_wait:
                return {}
            down = await wait_until_settled(cluster, f"Resharding {db}")
            now = (await get(cluster, segment(db), Fields))["cluster"]
            shards = (await get(cluster, f"{segment(db)}/_shards", Fields))["shards"]
            busy = any(job["db"] == db for job in await _open_jobs(cluster))
            nodes = (await get(cluster, "_cluster", Fields))["nodes"]
        has = f"{db} has Q={now['q']} and N={now['n']}"
        cut = q is None or shards.keys() == set(map(range_name, even_ranges(q)))
        if n is not None and n > (takers := sum(node["membership"] == "active" for node in nodes)):
            raise Failed(f"{has}; N={n} waits for {count(n - takers, 'more node')}")
        if busy or not cut or any(n not in (None, len(holders)) for holders in shards.values()):
            raise Failed(f"{has}, and the reshard is not done; {_why(down)}")
        return {"q": now["q"], "n": now["n"]}

    if dry_run:
        show_plan(asyncio.run(preview()), as_json)
        return
    layout = asyncio.run(run())
    text = "Started." if no_wait else f"The database has Q={layout['q']} and N={layout['n']}."
    report({"ok": True, "done": not no_wait, **layout}, as_json, text)
