"""Writes the records of a file to a database, and accounts for each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from msgspec import Raw, Struct

from couchring.config.replicator import BATCH_BYTES
from couchring.documents import json
from couchring.documents.model import LOCAL
from couchring.errors import CouchError
from couchring.replicator.remote import Remote
from couchring.terminal import Failed, count
from couchring.transfer import batches
from couchring.transfer.records import Fault, Record

MAX_LISTED_FAULTS = 1000
"""In the JSON report. Standard error gets every one."""

_read_id = msgspec.json.Decoder(str).decode


@dataclass
class Imported:
    imported: int = 0
    failed: int = 0
    errors: list[Fault] = field(default_factory=list)


class _Value(Struct):
    rev: str
    deleted: bool = False


class _Row(Struct):
    key: Any
    value: _Value | None = None


class _Rows(Struct):
    rows: list[_Row]


class Importer:
    """`db` must not repeat requests: a document with no id would be there twice."""

    def __init__(
        self, db: Remote, complain: Callable[[Fault], None], *, overwrite: bool, keep_revisions: bool
    ) -> None:
        self._db, self._complain = db, complain
        self._overwrite, self._keep_revisions = overwrite, keep_revisions
        self._counts = Imported()
        self._batch: list[Record] = []
        self._places: dict[str, int] = {}
        self._faults: list[Fault] = []
        self._size = 0

    async def run(self, records: Iterable[Record | Fault]) -> Imported:
        for record in records:
            if isinstance(record, Fault):
                self._faults.append(record)
            else:
                await self._add(record)
            if len(self._batch) + len(self._faults) >= batches.BATCH_DOCUMENTS or self._size >= BATCH_BYTES:
                await self._flush()
        await self._flush()
        return self._counts

    async def _add(self, record: Record) -> None:
        if (doc_id := _id_of(record)) is not None:
            # So that records with one id take effect in order, and an id names one line of the batch.
            if doc_id in self._places:
                await self._flush()
            self._places[doc_id] = len(self._batch)
        self._batch.append(record)
        self._size += record.size

    async def _flush(self) -> None:
        batch = self._batch
        try:
            if not self._keep_revisions:
                await self._base_on_current()
            docs = [json.encode(record.members) for record in batch]
            refusals = await batches.store(self._db, docs, new_edits=not self._keep_revisions)
        except CouchError as error:
            done = count(self._counts.imported, "document")
            raise Failed(f"stopped at line {batch[0].line}, after {done}: {error.reason}") from None
        for refusal in refusals:
            record = batch[self._places.get(refusal.id, 0) if refusal.place is None else refusal.place]
            advice = " To replace the document, give --overwrite." * refusal.reason.startswith("conflict")
            named = f"{refusal.id!r}: " if "_id" in record.members else ""
            self._faults.append(Fault(record.line, named + refusal.reason + advice))
        self._counts.imported += len(batch) - len(refusals)
        for fault in sorted(self._faults, key=lambda fault: fault.line):
            self._complain(fault)
            self._counts.failed += 1
            if len(self._counts.errors) < MAX_LISTED_FAULTS:
                self._counts.errors.append(fault)
        self._batch, self._places, self._faults, self._size = [], {}, [], 0

    async def _base_on_current(self) -> None:
        """A `_rev` from another database means nothing here, unless this one has the document too."""
        asked = {
            doc_id: self._batch[place].members
            for doc_id, place in self._places.items()
            if not doc_id.startswith(LOCAL) and (self._overwrite or "_rev" in self._batch[place].members)
        }
        for record in self._batch:
            if "_id" not in record.members:
                record.members.pop("_rev", None)
        if not asked:
            return
        answer = await self._db.request("POST", "_all_docs", body=json.encode({"keys": list(asked)}))
        live = {
            row.key: row.value.rev for row in answer.read(_Rows).rows if row.value and not row.value.deleted
        }
        for doc_id, members in asked.items():
            if self._overwrite or doc_id not in live:
                members.pop("_rev", None)
                members.pop("_revisions", None)
            if self._overwrite and doc_id in live:
                members["_rev"] = Raw(json.encode(live[doc_id]))


def with_ids(records: Iterable[Record | Fault], fields: Sequence[str]) -> Iterator[Record | Fault]:
    """Each `_id` is made of those fields. Colons join them, as in the ids of a partitioned database."""
    for record in records:
        yield _with_id(record, fields) if fields and isinstance(record, Record) else record


def _with_id(record: Record, fields: Sequence[str]) -> Record | Fault:
    parts = []
    for name in fields:
        text = bytes(record.members.get(name, b"null")).decode()
        try:
            part = text if text[0] in "-0123456789" else _read_id(text)
        except (msgspec.DecodeError, UnicodeError):
            part = ""
        if not part.strip():
            return Fault(record.line, f"{name!r} has no text or number to make the id from")
        parts.append(part)
    if (doc_id := ":".join(parts)) != _id_of(record):
        # The revision is another document's.
        record.members.pop("_rev", None)
        record.members.pop("_revisions", None)
    record.members["_id"] = Raw(json.encode(doc_id))
    return record


def _id_of(record: Record) -> str | None:
    """None too for one that is not a string, which the server will refuse in its own words."""
    try:
        return _read_id(record.members["_id"]) if "_id" in record.members else None
    except (msgspec.DecodeError, UnicodeError):
        return None
