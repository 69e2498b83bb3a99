"""`couchring deleted`: list, restore or erase the databases that `enable_database_recovery` has kept."""

import asyncio

import click
from msgspec import json

from couchring.cli.orphans import RESTORE_MILLISECONDS
from couchring.cli.status import Fields
from couchring.replicator.remote import Remote
from couchring.terminal import Failed, json_option, report, say, show_json, show_table, warn
from couchring.transfer.server import get, locate_server, segment

_ROUTE = "_cluster/deleted"


@click.command(epilog="Example: couchring deleted http://admin@127.0.0.1:5984 restore orders")
@click.argument("url")
@click.argument("action", required=False, type=click.Choice(["restore", "discard"]))
@click.argument("which", metavar="[DATABASE|ID]", required=False)
@click.option("--name", help="Restore under this name, and not the former one.")
@click.option("--merge", is_flag=True, help="Restore into another database that has the name.")
@click.option("--partial", is_flag=True, help="Restore it although some shards are lost.")
@json_option
def deleted(
    url: str,
    action: str | None,
    which: str | None,
    name: str | None,
    merge: bool,
    partial: bool,
    as_json: bool,
) -> None:
    """List deleted databases, bring one back, or erase one now.

    They are kept only while [couchdb] enable_database_recovery is set.
    """
    if action is not None and not which:
        raise click.UsageError(f"Give the name or the ID of the database to {action}.")
    if action != "restore" and (name is not None or merge or partial):
        raise click.UsageError("--name, --merge and --partial go only with 'restore'.")

    async def run() -> Fields:
        server = await locate_server(url)
        async with server.open(retries_per_request=0, connection_timeout=RESTORE_MILLISECONDS) as cluster:
            if not which:
                return await get(cluster, _ROUTE, Fields)
            path = f"{_ROUTE}/{segment(await _id_of(cluster, which))}"
            if action == "discard":
                return (await cluster.request("DELETE", path)).read(Fields)
            body = json.encode({"name": name, "merge": merge, "partial": partial})
            return (await cluster.request("POST", f"{path}/restore", body=body)).read(Fields)

    answer = asyncio.run(run())
    if action is not None:
        report(answer, as_json, f"Restored into {answer['db']}." if action == "restore" else "Discarded.")
    elif as_json:
        show_json(answer)
    else:
        _show(answer)


async def _id_of(cluster: Remote, which: str) -> str:
    named = (await get(cluster, _ROUTE, Fields, {"db": which}))["deleted"]
    if len(named) > 1:
        choices = ", ".join(f"{each['id']} ({each['deleted']})" for each in named[:10])
        raise Failed(f"several databases named {which} were deleted; give the ID of one: {choices}")
    return str(named[0]["id"]) if named else which


def _show(listing: Fields) -> None:
    rows = [
        (
            each["id"],
            each["db"],
            each["deleted"],
            each["expires"] or "never",
            "yes" if each["whole"] else "no",
        )
        for each in listing["deleted"]
    ]
    if rows:
        show_table(("ID", "DATABASE", "DELETED", "EXPIRES", "WHOLE"), rows)
    else:
        say("No deleted database is kept.")
    if listing["total"] > len(rows):
        warn(f"These are the latest of {listing['total']:,}.")
    if not listing["enabled"]:
        warn(
            "[couchdb] enable_database_recovery is off, so a database that is deleted now is erased at once."
        )
