"""`couchring verify`: compare all copies."""

import asyncio
from dataclasses import dataclass, field

import click

from couchring.cli.reshape import wait_until_settled
from couchring.cli.status import Fields
from couchring.replicator.remote import Remote
from couchring.terminal import Failed, count, json_option, progress, report, say
from couchring.transfer.server import get, locate, segment, send

_SHARD_MILLISECONDS = 6 * 3600 * 1000
"""A node reads a whole shard before it answers."""


@dataclass
class Findings:
    databases: int = 0
    shards: int = 0
    copies: int = 0
    faults: list[Fields] = field(default_factory=list)
    """The shards whose copies differ, are down or have bad attachments, as `_verify` has them, with `db`."""


@click.command(epilog="Example: couchring verify http://admin@127.0.0.1:5984/orders")
@click.argument("url")
@click.option(
    "--repair", is_flag=True, help="Have copies that differ fetch what they lack, and compare again."
)
@click.option("--attachments", is_flag=True, help="Also read every attachment on every copy, and check it.")
@json_option
def verify(url: str, repair: bool, attachments: bool, as_json: bool) -> None:
    """Compare all copies of a database, or of every database.

    Lists up to 100 differing documents for each shard. Exits with 1 if copies differ or are down,
    or if an attachment is missing or wrong.
    """
    findings = asyncio.run(_verify(url, repair, attachments))
    for shard in () if as_json else findings.faults:
        where = f"{shard['db']} {shard['range']}"
        if shard["down"]:
            say(f"{where}: not compared on {', '.join(shard['down'])} (down)")
        for each in shard["differences"]:
            held = (f"{node} has {' '.join(revs) or 'nothing'}" for node, revs in each["leaves"].items())
            say(f"{where}: {each['id']!r} differs: {', '.join(held)}")
        for each in _bad_attachments(shard):
            what = f"attachment {each['name']!r} of {each['id']!r} ({each['rev']})"
            say(f"{where}: {what} is {each['problem']} on {each['node']}")
    scope = f"{count(findings.shards, 'shard')} in {count(findings.databases, 'database')}"
    verdict = "" if findings.faults else " All agree."
    report(findings, as_json, f"Compared {count(findings.copies, 'copy')} of {scope}.{verdict}")
    kinds = {
        "copies differ or are down": sum(map(_is_unlike, findings.faults)),
        "attachments are missing or wrong": sum(bool(_bad_attachments(each)) for each in findings.faults),
    }
    if findings.faults:
        raise Failed("; ".join(f"{kind} in {count(n, 'shard')}" for kind, n in kinds.items() if n))


def _is_unlike(shard: Fields) -> bool:
    return bool(shard["down"] or shard["differences"])


def _bad_attachments(shard: Fields) -> list[Fields]:
    return list(shard["attachments"]["bad"]) if "attachments" in shard else []


async def _verify(url: str, repair: bool, attachments: bool) -> Findings:
    server, db = await locate(url)
    names = [name async for name in server.databases()] if db is None else [db]
    findings = Findings()
    async with server.open(connection_timeout=_SHARD_MILLISECONDS) as cluster:
        for name in names:
            # Deleted since it was listed.
            if db is None and (await cluster.request("HEAD", segment(name))).status == 404:
                continue
            shards = await _compare(cluster, name, attachments)
            if repair and any(shard["differences"] for shard in shards):
                await send(cluster, "POST", f"{segment(name)}/_sync_shards")
                await wait_until_settled(cluster, f"Repairing {name}")
                shards = await _compare(cluster, name, attachments)
            findings.databases += 1
            findings.shards += len(shards)
            findings.copies += sum(len(shard["compared"]) for shard in shards)
            findings.faults += [
                {"db": name, **each} for each in shards if _is_unlike(each) or _bad_attachments(each)
            ]
    return findings


async def _compare(cluster: Remote, db: str, attachments: bool) -> list[Fields]:
    ranges = (await get(cluster, f"{segment(db)}/_shards", Fields))["shards"]
    by_range: dict[str, Fields] = {}
    with progress(db, len(ranges)) as advance:
        for span in ranges:
            params = {"range": span, "attachments": str(attachments).lower()}
            answer = await get(cluster, f"{segment(db)}/_verify", Fields, params)
            if attachments and not all("attachments" in shard for shard in answer["shards"]):
                raise Failed(f"{cluster.url} is of a release that cannot check attachments")
            by_range |= {shard["range"]: shard for shard in answer["shards"]}
            advance(1)
    return list(by_range.values())
