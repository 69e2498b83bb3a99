"""`couchring import` and `export`: documents as plain JSON or CSV."""

import asyncio
import sys
from collections.abc import Iterable
from typing import Literal

import click

from couchring.terminal import Failed, count, json_option, progress, report, warn
from couchring.transfer import databases, files
from couchring.transfer.csv.cells import TYPES
from couchring.transfer.csv.reading import OTHER_COLUMNS, CsvOptions, CsvRecords
from couchring.transfer.csv.writing import export_csv
from couchring.transfer.exporting import LAYOUTS, export
from couchring.transfer.importing import Imported, Importer, with_ids
from couchring.transfer.records import Fault, Format, Record, Records
from couchring.transfer.server import allow_stale_option, locate_database
from couchring.transfer.text import Text


def _is_named_csv(file: str) -> bool:
    return file.lower().removesuffix(".gz").endswith((".csv", ".tsv"))


def _parse_types(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    types = {}
    for item in (item for each in given for item in each.split(",")):
        name, _, kind = map(str.strip, item.rpartition("="))
        if kind not in TYPES:
            raise click.BadParameter(f"{item!r} is not COLUMN=TYPE, with one of {', '.join(TYPES)}.")
        types[name or OTHER_COLUMNS] = kind
    return types


def _parse_delimiter(_context: click.Context, _option: click.Parameter, given: str | None) -> str | None:
    delimiter = "\t" if given in ("tab", "\\t") else given
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n '):
        raise click.BadParameter("give one character, such as ';', or 'tab'.")
    return delimiter


_delimiter_option = click.option("--delimiter", callback=_parse_delimiter, help="CSV: such as ';' or 'tab'.")


@click.command("import", epilog="Example: couchring import http://admin@127.0.0.1:5984/orders orders.jsonl")
@click.argument("db_url")
@click.argument("file")
@click.option(
    "--format",
    "form",
    type=click.Choice(["lines", "array", "docs", "csv"]),
    help="'docs' also reads _all_docs output.  [default: as the file shows]",
)
@click.option("--encoding", help="For a file in a code page, such as cp1252. Unicode needs none.")
@click.option("--list", "listed_in", metavar="MEMBER", help='Where the documents are, as in {"data": [...]}.')
@click.option("--id", "ids", metavar="FIELD", multiple=True, help="Make _id from it. ':' joins several.")
@click.option("--partitioned", is_flag=True, help="Make the database a partitioned one.")
@click.option(
    "--types",
    multiple=True,
    callback=_parse_types,
    metavar="COLUMN=TYPE,...",
    help=f"CSV: {', '.join(TYPES)}. A type alone is for all other columns.  [default: text]",
)
@_delimiter_option
@click.option("--decimal", type=click.Choice([".", ","]), help="CSV: the decimal mark of numbers.")
@click.option("--header-line", type=click.IntRange(1), help="CSV: pass over the lines above this one.")
@click.option("--overwrite", is_flag=True, help="Replace documents that are there, whatever their _rev.")
@click.option("--keep-revisions", is_flag=True, help="Store each under its own _rev, as replication does.")
@json_option
def import_documents(
    db_url: str,
    file: str,
    form: Format | Literal["csv"] | None,
    encoding: str | None,
    listed_in: str | None,
    ids: tuple[str, ...],
    partitioned: bool,
    types: dict[str, str],
    delimiter: str | None,
    decimal: str | None,
    header_line: int | None,
    overwrite: bool,
    keep_revisions: bool,
    as_json: bool,
) -> None:
    """Load documents from a JSON or CSV file.

    The file, or - for standard input, has CSV, JSON Lines, an array, {"docs": [...]} or the output of
    _all_docs, and may be gzipped. The database is made if it is missing. Each bad record is reported by its
    line, the others are imported, and the exit status is 1.
    """
    if overwrite and keep_revisions:
        raise click.UsageError("Give --overwrite or --keep-revisions, not both.")
    options = CsvOptions(types, delimiter, decimal, header_line)
    if options != CsvOptions():
        if form not in (None, "csv"):
            raise click.UsageError("--types, --delimiter, --decimal and --header-line are for CSV.")
        form = "csv"
    if listed_in and form not in (None, "docs"):
        raise click.UsageError("--list is for a JSON object that lists the documents.")

    def read(text: Text) -> tuple[Iterable[Record | Fault], bool]:
        """The records, and whether they ask to keep their revisions."""
        # The first release wrote JSON to a file of any name.
        if form == "csv" or (not form and _is_named_csv(file) and not text.begins_as_json()):
            rows = CsvRecords(text, options)
            rows.require(ids)
            return rows, keep_revisions
        records = Records(text, form, listed_in)
        records.keeps_revisions |= keep_revisions
        if records.remark:
            warn(records.remark)
        return records, records.keeps_revisions

    def complain(fault: Fault) -> None:
        warn(f"{files.name_of(file)}:{fault.line}: {fault.reason}")

    async def run() -> Imported:
        server, name = await locate_database(db_url)
        with files.reading(file) as source, progress("Importing", files.size_of(source)) as advance:
            records, keeping = read(Text(source, encoding, advance))
            async with server.open(name, retries_per_request=0) as db:
                await db.open(create={"partitioned": "true"} if partitioned else {})
                if partitioned and not (await databases.existing(db)).partitioned:
                    raise Failed(f"{db.url} exists and is not partitioned")
                importer = Importer(db, complain, overwrite=overwrite, keep_revisions=keeping)
                return await importer.run(with_ids(records, ids))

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
    type=click.Choice([*LAYOUTS, "csv"]),
    help="'rows' are those of _all_docs.  [default: csv for a .csv or .tsv file, else lines]",
)
@click.option("--fields", metavar="FIELD,...", help="CSV: the columns.  [default: all]")
@_delimiter_option
@click.option("--bom", is_flag=True, help="CSV: begin with the mark by which Excel knows UTF-8.")
@click.option("--attachments/--no-attachments", default=True, show_default=True, help="Inline, as base64.")
@allow_stale_option
@json_option
def export_documents(
    db_url: str,
    file: str,
    form: str | None,
    fields: str | None,
    delimiter: str | None,
    bom: bool,
    attachments: bool,
    allow_stale: bool,
    as_json: bool,
) -> None:
    """Write a database's current documents as JSON or CSV.

    They go to FILE, or else to standard output. Histories, conflicts and deleted and local documents are left
    out; 'couchring backup' keeps them. CSV also leaves out design documents and attachments.
    """
    for_csv = bool(fields or delimiter or bom)
    layout = form or ("csv" if for_csv or _is_named_csv(file) else "lines")
    if for_csv and layout != "csv":
        raise click.UsageError("--fields, --delimiter and --bom are for CSV.")
    columns = [name.strip() for name in fields.split(",")] if fields else []
    separator = delimiter or ("\t" if file.lower().endswith(".tsv") else ",")

    async def run() -> int:
        server, name = await locate_database(db_url)
        async with server.with_strict(not allow_stale).open(name) as db:
            total = (await databases.existing(db)).doc_count
            on_screen = file == files.STANDARD and sys.stdout.isatty()
            with (
                files.writing(file) as output,
                progress("Exporting", None if on_screen else total) as advance,
            ):
                if layout == "csv":
                    return await export_csv(db, output, columns, separator, bom, advance)
                return await export(db, output, layout, attachments, advance)

    written = asyncio.run(run())
    text = f"Exported {count(written, 'document')}."
    report({"exported": written}, as_json, text, aside=file == files.STANDARD)
