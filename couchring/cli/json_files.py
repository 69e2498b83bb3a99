"""`couchring import` and `export`: documents as plain JSON."""

import asyncio
import sys

import click

from couchring.terminal import Failed, count, json_option, progress, report, warn
from couchring.transfer import databases, files
from couchring.transfer.exporting import LAYOUTS, export
from couchring.transfer.importing import Imported, Importer
from couchring.transfer.records import Fault, Format, Records
from couchring.transfer.server import allow_stale_option, locate_database
from couchring.transfer.text import Text


@click.command("import", epilog="Example: couchring import http://admin@127.0.0.1:5984/orders orders.jsonl")
@click.argument("db_url")
@click.argument("file")
@click.option(
    "--format",
    "form",
    type=click.Choice(["lines", "array", "docs"]),
    help="'docs' also reads _all_docs output.  [default: as the file shows]",
)
@click.option("--encoding", help="For a file in a code page, such as cp1252. Unicode needs none.")
@click.option("--overwrite", is_flag=True, help="Replace documents that are there, whatever their _rev.")
@click.option("--keep-revisions", is_flag=True, help="Store each under its own _rev, as replication does.")
@json_option
def import_documents(
    db_url: str,
    file: str,
    form: Format | None,
    encoding: str | None,
    overwrite: bool,
    keep_revisions: bool,
    as_json: bool,
) -> None:
    """Load documents from a JSON file.

    The file, or - for standard input, has JSON Lines, an array, {"docs": [...]} or the output of _all_docs,
    and may be gzipped. The database is made if it is missing. Each bad record is reported by its line, the
    others are imported, and the exit status is 1.
    """
    if overwrite and keep_revisions:
        raise click.UsageError("Give --overwrite or --keep-revisions, not both.")

    def complain(fault: Fault) -> None:
        warn(f"{files.name_of(file)}:{fault.line}: {fault.reason}")

    async def run() -> Imported:
        server, name = await locate_database(db_url)
        with files.reading(file) as source, progress("Importing", files.size_of(source)) as advance:
            records = Records(Text(source, encoding, advance), form)
            records.keeps_revisions |= keep_revisions
            async with server.open(name, retries_per_request=0) as db:
                await db.open(create={})
                importer = Importer(db, complain, overwrite=overwrite, keep_revisions=records.keeps_revisions)
                return await importer.run(records)

    done = asyncio.run(run())
    report(done, as_json, f"Imported {count(done.imported, 'document')}.")
    if done.failed:
        raise Failed(f"{count(done.failed, 'bad record')}, the first at line {done.errors[0].line}")


@click.command("export", epilog="Example: couchring export http://admin@127.0.0.1:5984/orders orders.jsonl")
@click.argument("db_url")
@click.argument("file", default=files.STANDARD)
@click.option(
    "--format",
    "form",
    type=click.Choice(list(LAYOUTS)),
    default="lines",
    show_default=True,
    help='JSON Lines, an array, {"docs": [...]}, or the rows of _all_docs.',
)
@click.option("--attachments/--no-attachments", default=True, show_default=True, help="Inline, as base64.")
@allow_stale_option
@json_option
def export_documents(
    db_url: str, file: str, form: str, attachments: bool, allow_stale: bool, as_json: bool
) -> None:
    """Write a database's current documents as JSON.

    They go to FILE, or else to standard output. Histories, conflicts and deleted and local documents are left
    out; 'couchring backup' keeps them.
    """

    async def run() -> int:
        server, name = await locate_database(db_url)
        async with server.with_strict(not allow_stale).open(name) as db:
            total = (await databases.existing(db)).doc_count
            on_screen = file == files.STANDARD and sys.stdout.isatty()
            with (
                files.writing(file) as output,
                progress("Exporting", None if on_screen else total) as advance,
            ):
                return await export(db, output, form, attachments, advance)

    written = asyncio.run(run())
    text = f"Exported {count(written, 'document')}."
    report({"exported": written}, as_json, text, aside=file == files.STANDARD)
