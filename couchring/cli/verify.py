"""`couchring verify`: compare all copies."""

import asyncio
from dataclasses import dataclass, field

import click

from couchring.cli.connection import get, locate, segment, send
from couchring.cli.output import Failed, count, json_option, progress, report, say
from couchring.cli.reshape import wait_until_settled
from couchring.cli.status import Fields
from couchring.replicator.remote import Remote

_SHARD_MILLISECONDS = 6 * 3600 * 1000
"""A node reads a whole shard before it answers."""


@dataclass
class Findings:
    databases: int = 0
    shards: int = 0
    copies: int = 0
    faults: list[Fields] = field(default_factory=list)
    """The shards whose copies differ or are down, as `_verify` describes them, with `db`."""


@click.command(epilog="Example: couchring verify http://admin@127.0.0.1:5984/orders")
@click.argument("url")
@click.option(
    "--repair", is_flag=True, help="Have copies that differ fetch what they lack, and compare again."
)
@json_option
def verify(url: str, repair: bool, as_json: bool) -> None:
    """Compare all copies of a database, or of every database.

    Lists up to 100 differing documents for each shard. Exits with 1 if copies differ or are down.
    """
    findings = asyncio.run(_verify(url, repair))
    for shard in () if as_json else findings.faults:
        where = f"{shard['db']} {shard['range']}"
        if shard["down"]:
            say(f"{where}: not compared on {', '.join(shard['down'])} (down)")
        for each in shard["differences"]:
            held = (f"{node} has {' '.join(revs) or 'nothing'}" for node, revs in each["leaves"].items())
            say(f"{where}: {each['id']!r} differs: {', '.join(held)}")
    scope = f"{count(findings.shards, 'shard')} in {count(findings.databases, 'database')}"
    verdict = "" if findings.faults else " All agree."
    report(findings, as_json, f"Compared {count(findings.copies, 'copy')} of {scope}.{verdict}")
    if findings.faults:
        raise Failed(f"copies differ or are down in {count(len(findings.faults), 'shard')}")


async def _verify(url: str, repair: bool) -> Findings:
    server, db = await locate(url)
    names = [name async for name in server.databases()] if db is None else [db]
    findings = Findings()
    async with server.open(connection_timeout=_SHARD_MILLISECONDS) as cluster:
        for name in names:
            # Deleted since it was listed.
            if db is None and (await cluster.request("HEAD", segment(name))).status == 404:
                continue
            shards = await _compare(cluster, name)
            if repair and any(shard["differences"] for shard in shards):
                await send(cluster, "POST", f"{segment(name)}/_sync_shards")
                await wait_until_settled(cluster, f"Repairing {name}")
                shards = await _compare(cluster, name)
            findings.databases += 1
            findings.shards += len(shards)
            findings.copies += sum(len(shard["compared"]) for shard in shards)
            findings.faults += [
                {"db": name, **each} for each in shards if each["down"] or each["differences"]
            ]
    return findings


async def _compare(cluster: Remote, db: str) -> list[Fields]:
    ranges = (await get(cluster, f"{segment(db)}/_shards", Fields))["shards"]
    by_range: dict[str, Fields] = {}
    with progress(db, len(ranges)) as advance:
        for span in ranges:
            answer = await get(cluster, f"{segment(db)}/_verify", Fields, {"range": span})
            by_range |= {shard["range"]: shard for shard in answer["shards"]}
            advance(1)
    return list(by_range.values())
