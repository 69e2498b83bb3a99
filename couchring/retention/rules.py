"""A database's rules, and what they hold in store for a document. No I/O."""

import re
from datetime import UTC, datetime
from enum import IntEnum

from msgspec import Struct

from couchring.config.disk import NEVER, TOMBSTONE_DRY_RUN, TOMBSTONE_TTL, period
from couchring.config.values import Config
from couchring.documents.model import DESIGN, Document
from couchring.errors import BadRequest
from couchring.mango.fields import lookup, parse_path, reader_of
from couchring.partition.shardmap import Database

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}T")
"""Digits alone, in a string, could be a date, a count of seconds or an order number."""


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


def default_rules(config: Config) -> Rules:
    """Those of a database that has none of its own."""
    return Rules(None, None if config[TOMBSTONE_DRY_RUN] else config[TOMBSTONE_TTL])


def rules_of(db: Database, default: Rules = NO_RULES) -> Rules:
    if db.expiry_field is None and db.tombstone_ttl is None:
        return default
    ttl = db.tombstone_ttl
    return Rules(db.expiry_field, default.tombstone_seconds if ttl is None else seconds_of(ttl))


def seconds_of(ttl: object) -> int | None:
    """A number of seconds, or a period in text. None for `infinity`."""
    if type(ttl) is int and 0 <= ttl < NEVER:
        return ttl
    try:
        return period(ttl if isinstance(ttl, str) else "")
    except ValueError as expected:
        raise BadRequest(f"deleted_document_ttl must be {expected}") from None


def moment_of(value: object) -> float | None:
    """Unix seconds or ISO 8601, which is UTC unless it says otherwise. Anything else is no time."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if 0 <= value < NEVER else None
    if not isinstance(value, str) or not _DATE.match(value):
        return None
    try:
        moment = datetime.fromisoformat(value)
        return max((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp(), 0)
    except (ValueError, OverflowError):
        return None
