"""Settings that keep the disk from filling: the monitor, and how long deleted things are kept."""

import re

from couchring.config.setting import Setting, boolean, integer

NEVER = 2**40
"""Seconds. No period is longer, and no time later."""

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


def period(text: str) -> int | None:
    """The seconds in a period as CouchDB writes it, such as `3_days`. None for `infinity`."""
    text = text.lower()
    if text == "infinity":
        return None
    match = _PERIOD.fullmatch("1_" + text if text in _SECONDS else text)
    if match is None or (match[2] or "s") not in _SECONDS:
        raise ValueError('seconds, a period such as "30_days", or "infinity"')
    return min(int(match[1]) * _SECONDS[match[2] or "s"], NEVER)


TOMBSTONE_TTL: Setting[int | None] = Setting(
    "couch_auto_purge_plugin",
    "deleted_document_ttl",
    None,
    period,
    "The `_auto_purge` period of every database that has none of its own.",
)
TOMBSTONE_DRY_RUN = Setting(
    "couch_auto_purge_plugin", "dry_run", False, boolean, "That default removes nothing."
)

DATABASE_RECOVERY = Setting(
    "couchdb", "enable_database_recovery", False, boolean, "Keep a deleted database, to be brought back."
)
RECOVERY_PERIOD: Setting[int | None] = Setting(
    "couchdb",
    "database_recovery_period",
    2 * _DAY,
    period,
    "For how long: seconds, a period such as `7_days`, or `infinity`.",
)

MONITOR_ENABLE = Setting(
    "disk_monitor", "enable", False, boolean, "Stop index builds, and then writes, before the disk is full."
)
BACKGROUND_INDEXING_THRESHOLD = Setting(
    "disk_monitor",
    "background_view_indexing_threshold",
    80,
    integer(0, 100),
    "Percent of the disk in use above which an index is updated only for a query.",
)
INTERACTIVE_INDEXING_THRESHOLD = Setting(
    "disk_monitor",
    "interactive_view_indexing_threshold",
    90,
    integer(0, 100),
    "Above this, a query that has to update its index gets 507.",
)
WRITES_THRESHOLD = Setting(
    "disk_monitor",
    "interactive_database_writes_threshold",
    90,
    integer(0, 100),
    "Above this, edits and deletions of documents get 507.",
)
