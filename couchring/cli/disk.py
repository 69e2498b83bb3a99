"""`couchring disk`: which databases and indexes take up the disks."""

import asyncio
from collections.abc import Iterator

import click

from couchring.cli.status import Fields
from couchring.terminal import count, json_option, say, show_json, show_table, size, warn
from couchring.transfer.server import get, locate, segment


@click.command(epilog="Example: couchring disk http://admin@127.0.0.1:5984")
@click.argument("url")
@click.option("--limit", type=click.IntRange(1), default=20, show_default=True, help="Databases to list.")
@json_option
def disk(url: str, limit: int, as_json: bool) -> None:
    """Show which databases and indexes use the disks, the largest first.

    The URL is a server's or a database's. The copies on all nodes are added up.
    """

    async def run() -> Fields:
        server, db = await locate(url)
        async with server.open(retries_per_request=0) as cluster:
            use = await get(
                cluster, "_cluster/disk", Fields, {"limit": str(limit)} | ({"db": db} if db else {})
            )
            if db and not use["databases"]:
                # An empty database is on no disk, and a mistyped name must not pass for one.
                await get(cluster, segment(db), Fields)
            return use

    use = asyncio.run(run())
    if as_json:
        show_json(use)
        return
    if use["databases"]:
        head = ("DATABASE", "TOTAL", "DOCUMENTS", "ATTACHMENTS", "INDEXES")
        show_table(head, (row for db in use["databases"] for row in _rows(db)))
    nodes = ", ".join(f"{size(used)} on {node}" for node, used in use["nodes"].items())
    say(f"{size(use['bytes'])} in {count(use['total'], 'database')}: {nodes}.")
    if use["missing_nodes"]:
        warn(f"Not counted, since they are down or not upgraded: {', '.join(use['missing_nodes'])}")


def _rows(db: Fields) -> Iterator[tuple[str, ...]]:
    name = db["db"] if db["state"] == "live" else f"{db['db']} ({db['state']})"
    indexes = sum(index["bytes"] for index in db["indexes"])
    yield name, *map(size, (db["bytes"], db["documents"], db["attachments"], indexes))
    for index in db["indexes"]:
        yield "  " + (", ".join(index["names"]) or index["signature"]), "", "", "", size(index["bytes"])
