"""`couchring backup` and `restore`."""

import asyncio
import sys
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

import click

from couchring.cli.repository import address_of, at_option, repository_options, require_one
from couchring.cli.signals import stop_request
from couchring.config.core import MAX_N, MAX_Q
from couchring.terminal import Failed, count, json_option, progress, report, size, warn
from couchring.transfer import databases, files
from couchring.transfer.archive import ArchiveReader
from couchring.transfer.dump import Dumped, dump
from couchring.transfer.intake import Loaded
from couchring.transfer.load import Destination, check, load
from couchring.transfer.repository.backup import BackedUp, Backup
from couchring.transfer.repository.following import Follower
from couchring.transfer.repository.log import snapshot_at, time_text
from couchring.transfer.repository.objects import RepositoryAddress, open_repository
from couchring.transfer.repository.restoring import restore_snapshot
from couchring.transfer.server import allow_stale_option, locate


@click.command(
    epilog="""\b
Examples:
  couchring backup http://admin@127.0.0.1:5984/orders orders.backup
  couchring backup http://admin@127.0.0.1:5984 everything.backup
  couchring backup http://admin@127.0.0.1:5984 --repo s3://backups/couch --follow
"""
)
@click.argument("db_url")
@click.argument("file", required=False)
@repository_options
@click.option("--follow", is_flag=True, help="Go on saving changes until Ctrl-C or SIGTERM.")
@click.option("--new-source", is_flag=True, help="This server replaces the one that the repository is of.")
@allow_stale_option
@json_option
def backup(
    db_url: str,
    file: str | None,
    repo: str | None,
    passphrase_file: Path | None,
    follow: bool,
    new_source: bool,
    allow_stale: bool,
    as_json: bool,
) -> None:
    """Save a database, or a whole server, while it is in use.

    The file has revision histories, conflicts, attachments, local documents and _security. With - for FILE it
    goes to standard output. It reads from a quorum of each shard's copies, or fails.

    With --repo instead of FILE, only what has changed since the last backup is stored.
    """
    require_one(file, repo, passphrase_file=passphrase_file, follow=follow, new_source=new_source)
    if file is None:
        address = address_of(repo or "", passphrase_file)
        saved = asyncio.run(_into_repository(db_url, address, follow, new_source, allow_stale))
        changes = f"{count(saved.documents, 'changed document')} of {count(saved.databases, 'database')}"
        report(
            saved, as_json, f"Saved {changes} in {size(saved.bytes)}, as the snapshot of {saved.snapshot}."
        )
        if saved.failures:
            raise Failed(f"{count(len(saved.failures), 'database')} could not be read")
        return
    if file == files.STANDARD and sys.stdout.isatty():
        raise click.UsageError("A backup is binary: name a file, or redirect the output.")

    async def run() -> Dumped:
        server, db = await locate(db_url)
        with files.writing(file) as output:
            return await dump(server.with_strict(not allow_stale), db, output)

    done = asyncio.run(run())
    report(done, as_json, f"Saved {_summary(done)} in {size(done.bytes)}.", aside=file == files.STANDARD)


async def _into_repository(
    url: str, address: RepositoryAddress, follow: bool, new_source: bool, allow_stale: bool
) -> BackedUp:
    server, name = await locate(url)
    server = server.with_strict(not allow_stale)
    if name is not None:
        async with server.open(name) as db:
            await databases.existing(db)
    run = Backup(await open_repository(address, create=True), server, name)
    await run.start(new_source)
    if follow:
        follower = Follower(run)
        await follower.begin()
        stop = stop_request()
        warn(f"Saved the snapshot of {run.done.snapshot}, and following. To stop, press Ctrl-C.")
        await follower.follow(stop)
    else:
        await run.save_all()
    return run.done


@click.command(
    epilog="""\b
Examples:
  couchring restore http://admin@127.0.0.1:5984/orders orders.backup --q 16
  couchring restore http://admin@127.0.0.1:5984 everything.backup
  couchring restore http://admin@127.0.0.1:5984/old-orders everything.backup --only orders
  couchring restore http://admin@127.0.0.1:5984 --repo s3://backups/couch --only orders --at 12h
"""
)
@click.argument("db_url")
@click.argument("file", required=False)
@repository_options
@at_option
@click.option("--only", metavar="NAME", help="Restore just this database of the backup.")
@click.option("--q", type=click.IntRange(1, MAX_Q), help="Shards of a new database.  [default: as it had]")
@click.option("--n", type=click.IntRange(1, MAX_N), help="Copies of each shard.  [default: the server's]")
@click.option("--merge", is_flag=True, help="Add to databases that already have documents.")
@click.option("--start-replications", is_flag=True, help="Put replication jobs where they run.")
@click.option(
    "--check", "only_check", is_flag=True, help="Check the backup and the destination; write nothing."
)
@json_option
def restore(
    db_url: str,
    file: str | None,
    repo: str | None,
    passphrase_file: Path | None,
    at: datetime | None,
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
    require_one(file, repo, passphrase_file=passphrase_file, at=at)
    snapshot_time = None

    async def run() -> Loaded | None:
        nonlocal snapshot_time
        server, db = await locate(db_url)
        destination = Destination(server.without_validation(), db, only, q, n, merge, start_replications)
        if file is None:
            repository = await open_repository(address_of(repo or "", passphrase_file))
            snapshot = await snapshot_at(repository, at)
            snapshot_time = time_text(snapshot.entry.time)
            loaded = await restore_snapshot(repository, snapshot, destination, only_check)
            return None if only_check else loaded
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
    origin = f" from the snapshot of {snapshot_time}" if snapshot_time else ""
    fields = asdict(done) | ({"snapshot": snapshot_time} if snapshot_time else {})
    report(fields, as_json, f"Restored {_summary(done)}{origin}.{_not_brought_back(done)}{held}")
    if done.refused:
        raise Failed(f"the server refused {count(done.refused, 'document')}")


def _not_brought_back(done: Loaded) -> str:
    text = f" The server already had {count(done.already_there, 'revision')}." * bool(done.already_there)
    if done.still_deleted or done.still_changed:
        text += (
            f" Not brought back: {count(done.still_deleted, 'document')} deleted since, and "
            f"{done.still_changed:,} changed since. A merge never undoes a later revision; "
            "'couchring rollback' does."
        )
    return text


def _summary(done: Dumped | Loaded) -> str:
    documents = f"{count(done.revisions, 'revision')} and {count(done.local_documents, 'local document')}"
    return f"{documents} of {count(done.databases, 'database')}"
