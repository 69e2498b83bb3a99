"""`couchring orphans`: list, restore or discard the data that the catalog does not explain."""

import asyncio

import click
from msgspec import json

from couchring.cli.status import Fields
from couchring.terminal import json_option, report, say, show_json, show_table, size, warn
from couchring.transfer.server import get, locate_server, segment

RESTORE_MILLISECONDS = 24 * 3600 * 1000
"""The node answers once the whole database is back."""


@click.command(epilog="Example: couchring orphans http://admin@127.0.0.1:5984 restore 9f2c41d07be35a68")
@click.argument("url")
@click.argument("action", required=False, type=click.Choice(["restore", "discard"]))
@click.argument("orphan_id", metavar="[ID]", required=False)
@click.option("--name", help="Restore under this name, and not the former one.")
@click.option("--merge", is_flag=True, help="Restore into another database that has the name.")
@json_option
def orphans(
    url: str, action: str | None, orphan_id: str | None, name: str | None, merge: bool, as_json: bool
) -> None:
    """List, restore or discard data that the catalog does not list.

    'restore' brings back the documents from every node. 'discard' erases them for good.
    """
    if action is not None and not orphan_id:
        raise click.UsageError(f"Give the ID of the orphan to {action}.")
    if action != "restore" and (name is not None or merge):
        raise click.UsageError("--name and --merge go only with 'restore'.")

    async def run() -> Fields:
        server, path = await locate_server(url), f"_cluster/orphans/{segment(orphan_id or '')}"
        async with server.open(retries_per_request=0, connection_timeout=RESTORE_MILLISECONDS) as cluster:
            if action is None:
                return await get(cluster, "_cluster/orphans", Fields)
            if action == "discard":
                return (await cluster.request("DELETE", path)).read(Fields)
            body = json.encode({"name": name, "merge": merge})
            return (await cluster.request("POST", f"{path}/restore", body=body)).read(Fields)

    answer = asyncio.run(run())
    if action is not None:
        report(answer, as_json, f"Restored into {answer['db']}." if action == "restore" else "Discarded.")
    elif as_json:
        show_json(answer)
    else:
        _show(answer)


def _show(listing: Fields) -> None:
    rows = [
        (orphan["id"], orphan["db"], node, held["copies"], held["doc_count"], size(held["bytes"]))
        for orphan in listing["orphans"]
        for node, held in orphan["nodes"].items()
    ]
    if rows:
        show_table(("ID", "DATABASE", "NODE", "COPIES", "DOCUMENTS", "SIZE"), rows)
    else:
        say("No orphans.")
    if listing["down"]:
        warn(f"Not asked, since they are down: {', '.join(listing['down'])}")
