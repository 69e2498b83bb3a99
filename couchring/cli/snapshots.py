"""`couchring snapshots`, `rollback` and `holds`."""

import asyncio
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from couchring.cli.repository import Moment, address_of, at_option, repository_options, require_one
from couchring.terminal import (
    Failed,
    count,
    json_option,
    progress,
    report,
    say,
    show_json,
    show_table,
    size,
    warn,
)
from couchring.transfer import files
from couchring.transfer.archive import ArchiveReader
from couchring.transfer.load import contents_of
from couchring.transfer.repository import upkeep
from couchring.transfer.repository.log import every_entry, snapshot_at, time_text
from couchring.transfer.repository.objects import Repository, open_repository
from couchring.transfer.repository.restoring import chosen
from couchring.transfer.repository.reverting import Reversion
from couchring.transfer.repository.rollback import RolledBack, roll_back
from couchring.transfer.server import cluster_at, get, locate_database, segment, send

_NAMED_DATABASES = 4


@click.command(
    epilog="""\b
Examples:
  couchring snapshots --repo /backups/couch
  couchring snapshots --repo /backups/couch --at 12h
  couchring snapshots --repo /backups/couch --prune 30d
  couchring snapshots everything.backup
"""
)
@click.argument("file", required=False)
@repository_options
@at_option
@click.option("--check", is_flag=True, help="Read all that the snapshots need, and name what is damaged.")
@click.option(
    "--prune", type=Moment(), metavar="AGE", help="Drop what only a restore to an earlier time would need."
)
@json_option
def snapshots(
    file: str | None,
    repo: str | None,
    passphrase_file: Path | None,
    at: datetime | None,
    check: bool,
    prune: datetime | None,
    as_json: bool,
) -> None:
    """List, check or prune a repository's snapshots, or list a backup file.

    With --at, it lists the databases in one snapshot. A file is checked as it is listed.
    """
    require_one(file, repo, passphrase_file=passphrase_file, at=at, prune=prune)
    if sum(map(bool, (at, check, prune))) > 1:
        raise click.UsageError("Give only one of --at, --check and --prune.")

    async def run(location: str) -> None:
        repository = await open_repository(address_of(location, passphrase_file))
        if check:
            await _check(repository, as_json)
        elif prune:
            done = await upkeep.prune(repository, prune)
            left = f" The oldest is of {done.oldest}." if done.oldest else ""
            report(done, as_json, f"Removed {count(done.snapshots, 'snapshot')}.{left}")
        elif at:
            await _list_databases(repository, at, as_json)
        else:
            await _list_snapshots(repository, as_json)

    if file is not None:
        _list_file(file, as_json)
    elif repo is not None:
        asyncio.run(run(repo))


async def _check(repository: Repository, as_json: bool) -> None:
    done = await upkeep.check(repository)
    for fault in done.faults:
        warn(fault)
    checked = f"Checked {count(done.snapshots, 'snapshot')} in {count(done.objects, 'object')}."
    report(asdict(done) | {"ok": not done.faults}, as_json, checked)
    if done.faults:
        raise Failed(f"{count(len(done.faults), 'object')} cannot be read")


async def _list_snapshots(repository: Repository, as_json: bool) -> None:
    rows: list[dict[str, Any]] = []
    added, changed = 0, set()
    async for entry in every_entry(repository):
        added += entry.bytes
        changed |= {each.name for each in entry.databases}
        if entry.is_snapshot:
            rows.append(
                {
                    "time": time_text(entry.time),
                    "bytes": added,
                    "changed": sorted(changed),
                    "missed": entry.missed,
                }
            )
            added, changed = 0, set()
    if as_json:
        show_json({"snapshots": rows})
    elif rows:
        cells = (
            (row["time"], size(row["bytes"]), _some(row["changed"]), _some(row["missed"])) for row in rows
        )
        show_table(("TIME", "ADDED", "CHANGED", "NOT READ"), cells)
    else:
        say("No snapshots.")


def _some(names: list[str]) -> str:
    more = len(names) - _NAMED_DATABASES
    return ", ".join(names[:_NAMED_DATABASES]) + f" and {more:,} more" * (more > 0) or "-"


async def _list_databases(repository: Repository, at: datetime, as_json: bool) -> None:
    snapshot = await snapshot_at(repository, at)
    time, found = time_text(snapshot.entry.time), [saved for _, saved in chosen(snapshot, None)]
    if as_json:
        show_json(
            {"time": time, "databases": [{"name": each.name, "documents": each.documents} for each in found]}
        )
    else:
        say(f"The snapshot of {time} has:")
        show_table(("DATABASE", "DOCUMENTS"), ((each.name, f"{each.documents:,}") for each in found))


def _list_file(file: str, as_json: bool) -> None:
    with files.reading(file) as source, progress("Reading", files.size_of(source)) as advance:
        reader = ArchiveReader(source, files.name_of(file), advance)
        found = list(contents_of(reader))
    if as_json:
        show_json({"time": reader.header.made, "by": reader.header.by, "databases": found})
    else:
        say(f"The backup of {reader.header.made}, by {reader.header.by}, is whole. It has:")
        rows = ((each.name, f"{each.revisions:,}", f"{each.local_documents:,}") for each in found)
        show_table(("DATABASE", "REVISIONS", "LOCAL"), rows)


@click.command(
    epilog="Example: couchring rollback http://admin@127.0.0.1:5984/orders --repo /backups --at 2h --dry-run"
)
@click.argument("db_url")
@repository_options
@at_option
@click.option("--only", metavar="NAME", help="The database's name in the repository, if that is another.")
@click.option("--dry-run", is_flag=True, help="List the documents that would change; write nothing.")
@json_option
def rollback(
    db_url: str,
    repo: str | None,
    passphrase_file: Path | None,
    at: datetime | None,
    only: str | None,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Make a live database look as it did at an earlier time.

    Only the differences are written, as new revisions, so that every device that syncs follows.
    """
    if repo is None or at is None:
        raise click.UsageError("Give --repo and --at.")

    def tell(change: Reversion) -> None:
        if dry_run and not as_json:
            say(f"{change.action:<8}{change.id}")

    async def run() -> RolledBack:
        server, name = await locate_database(db_url)
        repository = await open_repository(address_of(repo, passphrase_file))
        snapshot = await snapshot_at(repository, at)
        ((_, saved),) = chosen(snapshot, only or name)
        done = RolledBack(time_text(snapshot.entry.time), dry_run)
        await roll_back(repository, saved, server.with_strict(True).without_validation(), name, done, tell)
        return done

    done = asyncio.run(run())
    counts = f"{done.restored:,} brought back, {done.reverted:,} reverted, {done.deleted:,} deleted"
    report(done, as_json, f"{'Would roll' if dry_run else 'Rolled'} back to {done.snapshot}: {counts}.")
    if done.refused:
        raise Failed(f"the server refused {count(done.refused, 'document')}")


@click.command(epilog="Example: couchring holds http://admin@127.0.0.1:5984 --release backup-5f0c2a9d41be")
@click.argument("url")
@click.option("--release", metavar="NAME", help="Stop keeping tombstones for this one.")
@json_option
def holds(url: str, release: str | None, as_json: bool) -> None:
    """List the following backups for which tombstones are kept, or release one."""

    async def run() -> list[dict[str, Any]]:
        async with cluster_at(url) as cluster:
            if release is not None:
                await send(cluster, "DELETE", f"_cluster/holds/{segment(release)}")
            return (await get(cluster, "_cluster/holds", dict[str, list[dict[str, Any]]]))["holds"]

    found = asyncio.run(run())
    if release is not None:
        report({"ok": True}, as_json, "Released.")
    elif as_json or not found:
        report({"holds": found}, as_json, "No holds.")
    else:
        rows = (
            (
                each["name"],
                each["database"] or "(all)",
                each["state"],
                datetime.fromtimestamp(each["heard"], UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
                each["reader"],
            )
            for each in found
        )
        show_table(("NAME", "DATABASE", "STATE", "LAST HEARD", "FOR"), rows)
