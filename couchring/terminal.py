"""What the commands print: reports on standard output, progress and complaints on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click
import msgspec

from couchring.errors import CouchError

json_option = click.option("--json", "as_json", is_flag=True, help="Report in JSON.")

Advance = Callable[[int], None]
"""Moves a progress bar on by so many steps."""


class Failed(CouchError):
    """A command could not do all that it was asked. The reason is its last line."""


def printable(text: str) -> str:
    """Ids and reasons are other people's text, and must not steer the terminal or forge a line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(text: str) -> None:
    click.echo(printable(text))


def warn(text: str) -> None:
    click.echo(("\r\x1b[K" if sys.stderr.isatty() else "") + printable(text), err=True)


def report(value: object, as_json: bool, text: str, *, aside: bool = False) -> None:
    """`aside` is for a command whose standard output is its data."""
    click.echo(msgspec.json.encode(value).decode() if as_json else printable(text), err=aside)


def show_json(value: object) -> None:
    report(value, True, "")


def show_table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(head), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def count(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def size(number: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if number < 1024:
            return f"{number:.0f} B" if unit == "B" else f"{number:.1f} {unit}"
        number /= 1024
    return f"{number:.1f} TiB"


@contextmanager
def progress(label: str, total: int | None, note: Callable[[], str] | None = None) -> Iterator[Advance]:
    """A bar, if standard error is a terminal and the total is known. A `note` replaces its estimate."""
    if not (total and sys.stderr.isatty()):
        yield lambda _: None
        return

    def show_note(_step: int | None) -> str | None:
        return note() if note else None

    with click.progressbar(
        length=total,
        label=printable(label),
        file=sys.stderr,
        show_eta=note is None,
        item_show_func=show_note,
        update_min_steps=0,
    ) as bar:
        yield bar.update
        bar.update(max(0, total - bar.pos))
