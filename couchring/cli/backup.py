"""`couchring backup` and `restore`."""

import asyncio
import sys

import click

from couchring.config.core import MAX_N, MAX_Q
from couchring.terminal import Failed, count, json_option, progress, report, size
from couchring.transfer import files
from couchring.transfer.archive import ArchiveReader
from couchring.transfer.dump import Dumped, dump
from couchring.transfer.load import Destination, Loaded, check, load
from couchring.transfer.server import allow_stale_option, locate


@click.command(
    epilog="""\b
Examples:
  couchring backup http://admin@127.0.0.1:5984/orders orders.backup
  couchring backup http://admin@127.0.0.1:5984 everything.backup
"""
)
@click.argument("db_url")
@click.argument("file")
@allow_stale_option
@json_option
def backup(db_url: str, file: str, allow_stale: bool, as_json: bool) -> None:
    """Save a database, or a whole server, while it is in use.

    The file has revision histories, conflicts, attachments, local documents and _security. With - for FILE it
    goes to standard output. It reads from a quorum of each shard's copies, or fails.
    """
    if file == files.STANDARD and sys.stdout.isatty():
        raise click.UsageError("A backup is binary: name a file, or redirect the output.")

    async def run() -> Dumped:
        server, db = await locate(db_url)
        with files.writing(file) as output:
            return await dump(server.with_strict(not allow_stale), db, output)

    done = asyncio.run(run())
    report(done, as_json, f"Saved {_summary(done)} in {size(done.bytes)}.", aside=file == files.STANDARD)


@click.command(
    epilog="""\b
Examples:
  couchring restore http://admin@127.0.0.1:5984/orders orders.backup --q 16
  couchring restore http://admin@127.0.0.1:5984 everything.backup
  couchring restore http://admin@127.0.0.1:5984/old-orders everything.backup --only orders
"""
)
@click.argument("db_url")
@click.argument("file")
@click.option("--only", metavar="NAME", help="Restore just this database of the backup.")
@click.option("--q", type=click.IntRange(1, MAX_Q), help="Shards of a new database.  [default: as it had]")
@click.option("--n", type=click.IntRange(1, MAX_N), help="Copies of each shard.  [default: the server's]")
@click.option("--merge", is_flag=True, help="Add to databases that already have documents.")
@click.option("--start-replications", is_flag=True, help="Put replication jobs where they run.")
@click.option(
    "--check", "only_check", is_flag=True, help="Check the file and the destination; write nothing."
)
@json_option
def restore(
    db_url: str,
    file: str,
    only: str | None,
    q: int | None,
    n: int | None,
    merge: bool,
    start_replications: bool,
    only_check: bool,
    as_json: bool,
) -> None:
    """Restore a backup, into a cluster of any size.

    Given a server's URL, each database gets the name that it had. The whole file is checked before anything
    is written, unless it comes through a pipe (- for FILE).
    """

    async def run() -> Loaded | None:
        server, db = await locate(db_url)
        destination = Destination(server.without_validation(), db, only, q, n, merge, start_replications)
        with files.reading(file) as source:
            name, length = files.name_of(file), files.size_of(source)
            if only_check or length is not None:
                with progress("Checking", length) as advance:
                    await check(ArchiveReader(source, name, advance), destination)
                if only_check:
                    return None
                source.seek(0)
            with progress("Restoring", length) as advance:
                return await load(ArchiveReader(source, name, advance), destination)

    if (done := asyncio.run(run())) is None:
        report({"ok": True}, as_json, "The backup is whole, and can be restored there.")
        return
    held = f" Replication jobs wait in {', '.join(done.held)}." if done.held else ""
    report(done, as_json, f"Restored {_summary(done)}.{held}")
    if done.refused:
        raise Failed(f"the server refused {count(done.refused, 'document')}")


def _summary(done: Dumped | Loaded) -> str:
    documents = f"{count(done.revisions, 'revision')} and {count(done.local_documents, 'local document')}"
    return f"{documents} of {count(done.databases, 'database')}"
