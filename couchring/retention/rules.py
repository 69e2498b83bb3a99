"""A database's rules, and what they hold in store for a document. No I/O."""

import re
from datetime import UTC, datetime
from enum import IntEnum

from msgspec import Struct

from couchring.documents.model import DESIGN, Document
from couchring.errors import BadRequest
from couchring.mango.fields import lookup, parse_path, reader_of
from couchring.partition.shardmap import Database

_DAY = 86400
_UNITS = {
    1: "s sec second seconds",
    60: "min minute minutes",
    3600: "h hrs hour hours",
    _DAY: "d day days",
    7 * _DAY: "w week weeks",
    30 * _DAY: "mon month months",
    365 * _DAY: "y year years",
}
_SECONDS = {name: seconds for seconds, names in _UNITS.items() for name in names.split()}
_PERIOD = re.compile(r"([0-9]{1,12})(?:_?([a-z]+))?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}T")
"""Digits alone, in a string, could be a date, a count of seconds or an order number."""
_NEVER = 2**40


class Step(IntEnum):
    EXPIRE = 0
    """The lead deletes the document."""
    ERASE = 1
    """The lead empties a deleted document's tree."""
    FORGET = 2
    """Each copy removes the record of an empty tree."""


class Rules(Struct, frozen=True, array_like=True):
    field: str | None = None
    tombstone_seconds: int | None = None

    def fate(self, doc: Document) -> tuple[Step, float] | None:
        """The next thing to happen to the document, and when."""
        if doc.live:
            if self.field is None or doc.id.startswith(DESIGN):
                return None
            path = parse_path(self.field)
            moment = moment_of(lookup(reader_of([path])(doc.winner.body), path))
            return None if moment is None else (Step.EXPIRE, moment)
        if self.tombstone_seconds is None:
            return None
        if doc.tree.leaves or doc.tree.purges:
            # The time of a change is rounded down.
            return Step.ERASE, doc.modified + 1 + self.tombstone_seconds
        return Step.FORGET, doc.modified


NO_RULES = Rules()


def rules_of(db: Database) -> Rules:
    if db.expiry_field is None and db.tombstone_ttl is None:
        return NO_RULES
    return Rules(db.expiry_field, None if db.tombstone_ttl is None else seconds_of(db.tombstone_ttl))


def seconds_of(period: object) -> int | None:
    """A number of seconds, or a period as CouchDB writes it, such as `3_days`. None for `infinity`."""
    if type(period) is int and 0 <= period < _NEVER:
        return period
    text = period.lower() if isinstance(period, str) else ""
    if text == "infinity":
        return None
    match = _PERIOD.fullmatch("1_" + text if text in _SECONDS else text)
    if match is None or (match[2] or "s") not in _SECONDS:
        raise BadRequest('deleted_document_ttl must be seconds, a period such as "30_days", or "infinity"')
    return min(int(match[1]) * _SECONDS[match[2] or "s"], _NEVER)


def moment_of(value: object) -> float | None:
    """Unix seconds or ISO 8601, which is UTC unless it says otherwise. Anything else is no time."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if 0 <= value < _NEVER else None
    if not isinstance(value, str) or not _DATE.match(value):
        return None
    try:
        moment = datetime.fromisoformat(value)
        return max((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp(), 0)
    except (ValueError, OverflowError):
        return None
