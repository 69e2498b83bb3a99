"""Writes the current revision of every document as a row of CSV."""

import codecs
import csv
import re
import tempfile
from collections.abc import Sequence
from typing import IO

from couchring.replicator.remote import Remote
from couchring.terminal import Advance, Failed
from couchring.transfer import batches
from couchring.transfer.csv.cells import cell_of, guarded

MAX_COLUMNS = 16_384
"""As many as a spreadsheet has. Documents with ids for member names would make a file of empty cells."""

_OTHER_DELIMITER = re.compile(r"[,;\t]")


async def export_csv(
    db: Remote, file: IO[bytes], fields: Sequence[str], delimiter: str, bom: bool, advance: Advance
) -> int:
    """Returns how many documents there were. They wait on disk until all the columns are known."""
    columns, written = dict.fromkeys(fields or ("_id", "_rev")), 0
    with tempfile.TemporaryFile() as waiting:
        async for page in batches.rows(db, "_all_docs"):
            for row in page:
                if row.id.startswith("_design/"):
                    continue
                if not fields:
                    columns |= dict.fromkeys(n for n in batches.members_of(row.doc) if n != "_attachments")
                # No JSON string has a raw line end.
                waiting.write(bytes(row.doc).translate(None, b"\r\n") + b"\n")
                written += 1
            if len(columns) > MAX_COLUMNS:
                raise Failed(f"the documents have over {MAX_COLUMNS:,} fields; choose some with --fields")
            advance(len(page))
        waiting.seek(0)
        table = _Table(file, delimiter, bom)
        table.add([guarded(name) for name in columns])
        for members in map(batches.members_of, waiting):
            table.add([cell_of(members[name]) if name in members else "" for name in columns])
    return written


class _Table:
    def __init__(self, file: IO[bytes], delimiter: str, bom: bool) -> None:
        text = codecs.getwriter("utf-8-sig" if bom else "utf-8")(file, "backslashreplace")
        self._plain = csv.writer(text, delimiter=delimiter)
        self._quoted = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL)

    def add(self, cells: list[str]) -> None:
        # A spreadsheet may split at several delimiters at once, and would find a formula in a bare `a;=b`.
        (self._quoted if _OTHER_DELIMITER.search("".join(cells)) else self._plain).writerow(cells)
