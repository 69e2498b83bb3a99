"""`couchring migrate`: every database of a live server."""

import asyncio
import logging
from dataclasses import asdict
from fnmatch import fnmatchcase

import click

from couchring.cli.signals import stop_request
from couchring.errors import CouchError
from couchring.javascript.engine import JavaScript
from couchring.replicator.remote import Passing
from couchring.runtime.tasks import within
from couchring.terminal import Failed, count, json_option, progress, say, show_json, show_table, warn
from couchring.transfer import databases
from couchring.transfer.migration import Compared, DocumentTotals, Migration
from couchring.transfer.server import CONFIG, Server, allow_stale_option, get, locate_server

_FOLLOW_SECONDS = 1.0
_WILDCARDS = frozenset("*?[")
"""No database's name has one of these."""


@click.command(
    epilog="""\b
Example:
  export COUCHDB_SOURCE_PASSWORD=... COUCHDB_PASSWORD=...
  couchring migrate http://admin@couchdb.internal:5984 http://admin@127.0.0.1:5984 --follow
"""
)
@click.argument("source_url")
@click.argument("target_url")
@click.option("--follow", is_flag=True, help="Go on copying changes until Ctrl-C or SIGTERM, then finish.")
@click.option(
    "--only",
    metavar="PATTERN",
    multiple=True,
    help="Copy just this database, or those like 'user-*'. May be repeated.",
)
@click.option("--start-replications", is_flag=True, help="Put replication jobs where they run.")
@allow_stale_option
@json_option
def migrate(
    source_url: str,
    target_url: str,
    follow: bool,
    only: tuple[str, ...],
    start_replications: bool,
    allow_stale: bool,
    as_json: bool,
) -> None:
    """Copy every database of a live CouchDB, then compare both sides.

    Q, partitioning, _security, local documents and users come along. Replication jobs wait in the database
    held_replicator. Run it again and it goes on where it was. The source's login may be in
    COUCHDB_SOURCE_USER and COUCHDB_SOURCE_PASSWORD.
    """
    # The replicator logs each document that the target refuses.
    logging.basicConfig(level=logging.WARNING, format="%(message)s")

    async def run() -> tuple[list[Compared], dict[str, str]]:
        source, target = await locate_server(source_url, "COUCHDB_SOURCE"), await locate_server(target_url)
        if source.url == target.url:
            raise Failed("the source and the target are the same server")
        js = JavaScript(CONFIG)
        move = _Move(
            source.with_strict(not allow_stale), target.without_validation(), only, start_replications, js
        )
        try:
            await move.copy_all()
            if follow:
                await move.follow()
                await move.copy_all()
            return await move.compare_all(), move.failures
        finally:
            await js.stop()

    results, failures = asyncio.run(run())
    kinds = {
        "the two sides differ": len(failures) + sum(not each.copied for each in results),
        "a validation function cannot run": sum(not each.takes_writes for each in results),
    }
    faults = [f"{kind} in {count(number, 'database')}" for kind, number in kinds.items() if number]
    if as_json:
        rows = [asdict(each) | {"equal": each.equal, "copied": each.copied} for each in results]
        show_json({"ok": not faults, "databases": rows, "failures": failures})
    else:
        _show(results, failures)
    if faults:
        raise Failed("; ".join(faults))


class _Move:
    """A database that cannot be copied is noted, and does not hold up the others."""

    def __init__(
        self, source: Server, target: Server, only: tuple[str, ...], start_replications: bool, js: JavaScript
    ) -> None:
        self._source, self._target, self._only, self._start = source, target, only, start_replications
        self._js = js
        self._migrations: dict[str, Migration] = {}
        self.failures: dict[str, str] = {}

    async def copy_all(self, following: bool = False) -> None:
        names = await self._names()
        known, self._migrations = self._migrations, {}
        for name in known.keys() - set(names):
            warn(f"{name} has been deleted from the source, and stays on the target.")
        for name in names:
            migration = known.get(name) or Migration(self._source, self._target, name, self._start, self._js)
            if following and name in self.failures:
                continue
            self.failures.pop(name, None)
            try:
                with progress(f"Copying {name}", None if following else await self._size(name)) as advance:
                    if await migration.copy(advance, only_documents=following):
                        self._migrations[name] = migration
                    elif name in self._only:
                        raise Failed("the source has no such database")
            except CouchError as error:
                await self._note(name, error)

    async def _names(self) -> list[str]:
        patterns = [each for each in self._only if _WILDCARDS & set(each)]
        named = [each for each in self._only if each not in patterns]
        if named and not patterns:
            # Such a user need not be allowed to list the databases.
            return named
        listed = [name async for name in self._source.databases() if name not in databases.DERIVED]
        for pattern in patterns:
            if matches := [name for name in listed if fnmatchcase(name, pattern)]:
                named += matches
                self.failures.pop(pattern, None)
            else:
                self.failures[pattern] = "no database of the source matches"
        return list(dict.fromkeys(named)) if patterns else listed

    async def follow(self) -> None:
        cut_over = stop_request()
        warn("Copied, and following the source. To cut over, stop its writers, then press Ctrl-C.")
        while not await within(_FOLLOW_SECONDS, cut_over):
            try:
                await self.copy_all(following=True)
            except Passing as error:
                warn(f"{error.reason}; trying again")

    async def compare_all(self) -> list[Compared]:
        results = []
        for name, migration in self._migrations.items():
            try:
                with progress(f"Comparing {name}", await self._size(name)) as advance:
                    results.append(await migration.finish(advance))
            except CouchError as error:
                await self._note(name, error)
        return results

    async def _size(self, name: str) -> int:
        async with self._source.open(name) as db:
            info = await databases.info_of(db)
        return info.documents if info else 0

    async def _note(self, name: str, error: CouchError) -> None:
        # This raises for a server that is down or refuses the login, which would fail every other database.
        for server in (self._source, self._target):
            async with server.open(retries_per_request=0) as remote:
                await get(remote, "", object)
        self.failures[name] = str(error.reason)
        warn(f"{name}: {error.reason}")


def _show(results: list[Compared], failures: dict[str, str]) -> None:
    rows: list[tuple[object, ...]] = [
        (each.source, f"{each.documents:,}", f"{each.local_documents:,}", _verdict(each)) for each in results
    ]
    rows += [(name, "-", "-", f"failed: {reason}") for name, reason in failures.items()]
    show_table(("DATABASE", "DOCUMENTS", "LOCAL", "RESULT"), rows)
    for each in results:
        if each.access:
            say(f"{each.access}.")
        for design in each.cannot_run:
            say(f"{each.source}/{design}")
        if each.target != each.source and each.documents:
            say(f"The jobs of {each.source} wait in {each.target}; --start-replications starts them.")


def _verdict(result: Compared) -> str:
    def some(tally: DocumentTotals, what: str) -> str:
        return f"{tally.count:,} {what}, such as {', '.join(map(repr, tally.examples[:3]))}" * bool(
            tally.count
        )

    faults = (
        some(result.missing, "missing or different on the target"),
        some(result.extra, "with revisions only on the target"),
        "" if result.same_security else "_security differs",
    )
    designs = len({each.id for each in result.cannot_run})
    cautions = (
        "access is not as on Cloudant" if result.access else "",
        f"{count(designs, 'design document')} cannot run here" if designs else "",
    )
    if result.equal:
        return "equal"
    return ("copied, but " if result.copied else "") + "; ".join(filter(None, faults + cautions))
