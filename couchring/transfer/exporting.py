"""Writes the current revision of every document as JSON, one to a line."""

from dataclasses import dataclass
from typing import IO

import msgspec

from couchring.documents import json
from couchring.replicator.remote import Remote, document_path
from couchring.terminal import Advance, Failed
from couchring.transfer import batches


@dataclass(frozen=True)
class ExportFormat:
    opening: bytes
    separator: bytes
    closing: bytes


LAYOUTS = {
    "lines": ExportFormat(b"", b"\n", b""),
    "array": ExportFormat(b"[\n", b",\n", b"]\n"),
    "docs": ExportFormat(b'{"docs": [\n', b",\n", b"]}\n"),
    "rows": ExportFormat(b'{"rows": [\n', b",\n", b"]}\n"),
}


class _Head(msgspec.Struct, rename=lambda name: "_" + name, gc=False):
    rev: str
    attachments: dict[str, msgspec.Raw] = {}


_head_of = msgspec.json.Decoder(_Head).decode


async def export(db: Remote, file: IO[bytes], form: str, attachments: bool, advance: Advance) -> int:
    """Returns how many documents there were."""
    layout, written = LAYOUTS[form], 0
    file.write(layout.opening)
    async for page in batches.rows(db, "_all_docs"):
        for row in page:
            head = _head_of(row.doc)
            file.write(layout.separator if written else b"")
            if form == "rows":
                described = json.encode({"id": row.id, "key": row.id, "value": {"rev": head.rev}})
                file.write(described[:-1] + b',"doc":')
            if not head.attachments:
                file.write(row.doc)
            elif attachments:
                await _copy_with_attachments(db, row.id, head.rev, file)
            else:
                # A stub is of no use without its data, and would make an import fail.
                members = batches.members_of(row.doc)
                file.write(
                    json.encode({name: each for name, each in members.items() if name != "_attachments"})
                )
            file.write(b"}" if form == "rows" else b"")
            written += 1
        advance(len(page))
    file.write((b"\n" if written else b"") + layout.closing)
    return written


async def _copy_with_attachments(db: Remote, doc_id: str, rev: str, file: IO[bytes]) -> None:
    async with batches.download(
        db, document_path(doc_id), {"rev": rev, "attachments": "true"}, {}
    ) as response:
        if response is None:
            raise Failed(f"{db.url} lists revision {rev} of {doc_id!r}, but cannot read it")
        async for chunk in response.aiter_bytes():
            # No JSON string has a raw line end.
            file.write(chunk.translate(None, b"\r\n"))
