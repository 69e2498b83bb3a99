"""`couchring status`, `plan` and `jobs`: how the cluster is, and what it is doing."""

import asyncio
from typing import Any

import click

from couchring.cluster.problems import WHOLE_CLUSTER
from couchring.replicator.remote import Remote
from couchring.terminal import Failed, count, json_option, report, say, show_json, show_table, size
from couchring.transfer.server import cluster_at, get, segment, send

Fields = dict[str, Any]

OPEN_STATES = ("queued", "running", "paused")


async def _read(url: str, path: str) -> Fields:
    async with cluster_at(url) as cluster:
        return await get(cluster, path, Fields)


@click.command(epilog="Example: couchring status http://admin@127.0.0.1:5984")
@click.argument("url")
@json_option
def status(url: str, as_json: bool) -> None:
    """Show each node, and whether the cluster is settled.

    Exits with 1 if a node or etcd is down, or something else needs an operator.
    """
    cluster = asyncio.run(_read(url, "_cluster"))
    problems = cluster.get("problems", [])
    if as_json:
        show_json(cluster)
    else:
        columns = ("name", "state", "membership", "zone", "copies_behind", "hints", "url", "release")
        rows = (
            [node[name] if node.get(name, "") != "" else "-" for name in columns] for node in cluster["nodes"]
        )
        show_table(("NODE", "STATE", "MEMBERSHIP", "ZONE", "BEHIND", "HINTS", "URL", "RELEASE"), rows)
        up = sum(node["up"] for node in cluster["nodes"])
        settled = "settled" if cluster["settled"] else "not settled"
        settled += ", but not healthy" if cluster["settled"] and problems else ""
        say(f"{up} of {count(len(cluster['nodes']), 'node')} up, {settled}, epoch {cluster['epoch']}.")
        for problem in problems:
            where = "" if problem["subject"] == WHOLE_CLUSTER else f"{problem['node']}: "
            say(where + problem["message"])
        reason = cluster["catalog"].get("reason")
        if reason and all(problem["message"] != reason for problem in problems):
            say(f"{cluster['node']}: {reason}")
    if down := what_is_down(cluster):
        raise Failed(f"down: {down}")
    if problems:
        raise Failed(f"the cluster has {count(len(problems), 'problem')}")


def what_is_down(cluster: Fields) -> str:
    nodes = [node["name"] for node in cluster["nodes"] if not node["up"]]
    return ", ".join(nodes if cluster["catalog"]["healthy"] else [*nodes, "etcd"])


@click.command(epilog="Example: couchring plan http://admin@127.0.0.1:5984")
@click.argument("url")
@json_option
def plan(url: str, as_json: bool) -> None:
    """Show what a rebalance would do, and change nothing."""
    show_plan(asyncio.run(_read(url, "_cluster/plan")), as_json)


def show_plan(planned: Fields, as_json: bool) -> None:
    moves = planned["moves"]
    if moves and not as_json:
        rows = ((move["db"], move["type"], *_describe(move), size(move["bytes"])) for move in moves)
        show_table(("DATABASE", "CHANGE", "RANGE", "FROM", "TO", "TO COPY"), rows)
    shown = f"; the first {len(moves):,} are shown" if planned["total"] > len(moves) else ""
    summary = f"{count(planned['total'], 'change')}, {size(planned['bytes'])} to copy{shown}."
    if waits_for := planned.get("waits_for"):
        summary += f" The work waits for what is down: {', '.join(waits_for)}."
    report(planned, as_json, summary if moves else "Nothing to do.")


def _describe(change: Fields) -> tuple[str, str, str]:
    """The range, then the layouts before and after."""
    ranges = list(change["from"])
    before, after = (
        ",".join(*layout.values()) if len(layout) == 1 else count(len(layout), "shard")
        for layout in (change.get(f"{side}_workers") or change[side] for side in ("from", "to"))
    )
    return ranges[0][:8] + ranges[-1][8:], before, after


@click.command(
    epilog="""\b
Examples:
  couchring jobs http://admin@127.0.0.1:5984
  couchring jobs http://admin@127.0.0.1:5984 pause
  couchring jobs http://admin@127.0.0.1:5984 cancel JOB
"""
)
@click.argument("url")
@click.argument("action", type=click.Choice(["pause", "resume", "cancel"]), required=False)
@click.argument("job", required=False)
@click.option("--all", "ended_too", is_flag=True, help="List jobs that have ended, too.")
@json_option
def jobs(url: str, action: str | None, job: str | None, ended_too: bool, as_json: bool) -> None:
    """List, pause, resume or cancel the jobs that move copies.

    Without a JOB, pause and resume apply to all, and to those yet to come. The requests that the jobs carry
    out are listed too, and are cancelled in the same way.
    """
    if action == "cancel" and job is None:
        raise click.UsageError("Name the job to cancel.")

    async def run() -> Fields:
        async with cluster_at(url) as cluster:
            answer = {} if action is None else await _steer(cluster, action, job)
            outcome = {"cancelled": answer} if "message" in answer else {}
            return await get(cluster, "_cluster/jobs", Fields) | outcome

    listing = asyncio.run(run())
    open_jobs = [each for each in listing["jobs"] if each["state"] in OPEN_STATES]
    shown = [
        each for each in listing["jobs"] if ended_too or each["state"] in OPEN_STATES or each["id"] == job
    ]
    if "cancelled" in listing and not as_json:
        say(listing["cancelled"]["message"])
    if listing.get("requests") and not as_json:
        show_table(("REQUEST", "WHAT", "STATE", "WAITS FOR"), map(_request_row, listing["requests"]))
    if shown and not as_json:
        head = "JOB", "DATABASE", "CHANGE", "RANGE", "STATE", "STEP", "COPIED", "RATE", "LEFT", "REASON"
        show_table(head, map(_row, shown))
    paused = " All jobs are paused." if listing["paused"] else ""
    summary = f"{count(len(open_jobs), 'open job')}, {listing['planned']:,} more planned.{paused}"
    if pace := pace_of(listing):
        summary += f" Copying {pace}."
    report(listing | {"jobs": shown}, as_json, summary)


async def _steer(cluster: Remote, action: str, job: str | None) -> Fields:
    path = "_cluster/jobs" if job is None else f"_cluster/jobs/{segment(job)}"
    if action == "cancel":
        return (await cluster.request("DELETE", path)).read(Fields)
    await send(cluster, "POST", f"{path}/{action}")
    return {}


def _request_row(request: Fields) -> tuple[str, ...]:
    asked = (f"{name.upper()}={request[name]}" if request[name] else None for name in ("q", "n"))
    what = " ".join(filter(None, (request["type"], request["db"], request["node"], *asked)))
    return request["id"], what, request["state"], ",".join(request["waits_for"])


def _row(job: Fields) -> tuple[str, ...]:
    copied = f"{size(job['bytes_copied'])} of {size(job['bytes'])}"
    what = job["id"], job["db"], job["type"], _describe(job)[0]
    return *what, job["state"], job["step"], copied, _rate(job), _time_left(job), job["reason"] or ""


def pace_of(listing: Fields) -> str:
    """Such as "12.0 MiB/s, 0:01:05 left". Empty while nothing is copied."""
    left = _time_left(listing)
    return _rate(listing) + (left and f", {left} left")


def _rate(work: Fields) -> str:
    """A node of an earlier release gives neither this nor the time left."""
    rate = work.get("bytes_per_second")
    return "" if rate is None else f"{size(rate)}/s"


def _time_left(work: Fields) -> str:
    seconds = work.get("seconds_left")
    return "" if seconds is None else f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
