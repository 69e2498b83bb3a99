"""The documents in a CSV file, one for each row below the header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

from couchring.terminal import Failed, count
from couchring.transfer.csv.cells import BadCell, CellReader, unguarded
from couchring.transfer.records import Fault, Record
from couchring.transfer.text import MAX_RECORD_CHARACTERS, UNDECODABLE, Text

DELIMITERS = ",;\t|"
OTHER_COLUMNS = "*"

_SAMPLE_LINES = 200
"""The delimiter and the header are judged by this many."""
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_WORKBOOKS = ("PK\x03\x04", UNDECODABLE * 2 + "\x11")
_SPECIAL = ("_id", "_rev")


@dataclass(frozen=True)
class CsvOptions:
    types: Mapping[str, str] = field(default_factory=dict)
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None


@dataclass(slots=True)
class _Line:
    number: int
    cells: list[str]

    @property
    def filled(self) -> set[int]:
        return {place for place, cell in enumerate(self.cells) if cell.strip()}


class CsvRecords:
    """Whatever is wrong with the file as a whole is raised at once, before anything is written."""

    def __init__(self, text: Text, options: CsvOptions) -> None:
        csv.field_size_limit(MAX_RECORD_CHARACTERS)
        self._text = text
        first = options.header_line or 1
        lines = islice(text.lines(), first - 1, None)
        sample = list(islice(lines, _SAMPLE_LINES))
        if sample and sample[0].startswith(_WORKBOOKS):
            raise Failed("the file is a workbook or an archive; save the sheet as CSV")
        delimiter = options.delimiter
        if sample and (stated := _STATED_DELIMITER.fullmatch(sample[0])):
            delimiter, sample[0] = delimiter or stated[1], "\n"
        delimiter = delimiter or _delimiter_of(sample)
        head = _sound_rows(sample, delimiter, first)
        # As typed by hand: `name, price`.
        spaced = bool(head and head[0].cells[1:]) and all(cell[:1] == " " for cell in head[0].cells[1:])
        self._rows = _rows(chain(sample, lines), delimiter, first, spaced)
        if (header := next(self._rows, None)) is None:
            raise Failed(f"the file is empty from line {first} on" if first > 1 else "the file is empty")
        if isinstance(header, Fault):
            raise Failed(f"line {header.line}: {header.reason}")
        if options.header_line is None:
            _refuse_title(header, head[1:])
        self._names = self._names_in(header)
        self.require(options.types.keys() - {OTHER_COLUMNS})
        usual = options.types.get(OTHER_COLUMNS, "text")
        self._types = dict.fromkeys(self._names, usual) | dict(options.types)
        self._types |= dict.fromkeys(_SPECIAL, "text")
        self._cells = CellReader(options.decimal, delimiter)

    def require(self, columns: Iterable[str]) -> None:
        for name in columns:
            if name not in self._names:
                known = ", ".join(map(repr, filter(None, self._names[:50])))
                raise Failed(f"there is no column {name!r}; the header has {known}")

    def __iter__(self) -> Iterator[Record | Fault]:
        for row in self._rows:
            if isinstance(row, Fault):
                yield row
            # Files that were joined repeat their header.
            elif _name(row.cells[0]) != self._names[0] or list(map(_name, row.cells)) != self._names:
                yield self._record(row)

    def _names_in(self, header: _Line) -> list[str]:
        names = list(map(_name, header.cells))
        if UNDECODABLE in "".join(names):
            raise Failed(f"line {header.number}: {self._text.undecodable}")
        for name, times in Counter(filter(None, names)).items():
            if times > 1:
                raise Failed(f"the header, on line {header.number}, has {times} columns named {name!r}")
        return names

    def _record(self, row: _Line) -> Record | Fault:
        if UNDECODABLE in (whole := "".join(row.cells)):
            return Fault(row.number, self._text.undecodable)
        if any(self._names[len(row.cells) :]):
            cells = count(len(row.cells), "cell")
            return Fault(row.number, f"the row has {cells}, and the header has {len(self._names)}")
        members = {}
        for place, (name, cell) in enumerate(zip_longest(self._names, row.cells, fillvalue=""), 1):
            if not name and cell.strip():
                advice = "name the column, or put quotes around a cell that holds the delimiter"
                return Fault(row.number, f"{cell[:40]!r} is in column {place}, which has no name; {advice}")
            if not name or (name in _SPECIAL and not cell.strip()):
                continue
            try:
                if (value := self._cells.value(cell, self._types[name])) is not None:
                    members[name] = value
            except BadCell as error:
                return Fault(row.number, f"{cell[:40]!r} in column {name!r} {error}")
        return Record(row.number, members, len(whole) + sum(map(len, members)))


def _name(cell: str) -> str:
    return unguarded(cell.lstrip("\ufeff")).strip()


def _rows(lines: Iterable[str], delimiter: str, first: int, spaced: bool) -> Iterator[_Line | Fault]:
    """Without the empty ones."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced, strict=True)
    while True:
        number = first + reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            last = first + reader.line_num - 1
            through = f"; passed over up to line {last}" if last > number else ""
            yield Fault(number, f"a quote is not closed, or not doubled within a cell ({error}){through}")
        else:
            if "".join(cells).strip().strip("\x1a\ufeff"):
                yield _Line(number, cells)


def _sound_rows(sample: list[str], delimiter: str, first: int = 1) -> list[_Line]:
    return [row for row in _rows(sample, delimiter, first, spaced=False) if isinstance(row, _Line)]


def _delimiter_of(sample: list[str]) -> str:
    """The one that splits the most rows, and most evenly. `csv.Sniffer` is misled by decimal commas."""
    scores = {}
    for delimiter in DELIMITERS:
        widths = [len(row.cells) for row in _sound_rows(sample, delimiter)]
        split = Counter(width for width in widths if width > 1)
        if split and (widths[0] > 1 or 2 * split.total() >= len(widths)):
            width, rows = split.most_common(1)[0]
            scores[delimiter] = split.total(), rows, width
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise Failed(f"the cells may be separated by {best[0]!r} or by {best[1]!r}; give --delimiter")
    return best[0] if best else ","


def _refuse_title(header: _Line, below: list[_Line]) -> None:
    """A first row is no header if most rows have values that it does not name."""
    named = header.filled
    wider = [row for row in below if row.filled - named]
    if not wider or 2 * len(wider) < len(below):
        return
    widest = max(wider, key=lambda row: len(row.filled))
    shown = " ".join(" ".join(header.cells).split())[:80]
    unnamed = min(widest.filled - named) + 1
    raise Failed(
        f"line {header.number}, {shown!r}, looks like a title and not the header: it has no name for column "
        f"{unnamed}. If the header is line {widest.number}, give --header-line {widest.number}; "
        "if not, name every column"
    )
