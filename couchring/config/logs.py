"""Settings of the log."""

import logging

from couchring.config.setting import Setting, boolean, integer, one_of

LEVELS = {
    "debug": logging.DEBUG,
    **dict.fromkeys(("info", "notice"), logging.INFO),
    **dict.fromkeys(("warning", "warn"), logging.WARNING),
    **dict.fromkeys(("error", "err"), logging.ERROR),
    **dict.fromkeys(("critical", "crit", "alert", "emergency", "emerg"), logging.CRITICAL),
    "none": logging.CRITICAL + 1,
}
"""CouchDB's names."""

MAX_LOG_CHARACTERS = 8000
"""In one message. An id, a path or a peer's complaint can be as long as a request."""

LOG_LEVEL = Setting(
    "log",
    "level",
    "info",
    one_of(*LEVELS),
    "`debug`, `info`, `warning`, `error` or `none`. CouchDB's other names mean the nearest of these.",
)
LOG_FORMAT = Setting("log", "format", "text", one_of("text", "json"), "`text`, or `json` for JSON Lines.")
ACCESS_LOG = Setting("log", "access_log", False, boolean, "Log every request but `/_up`, whatever the level.")
SLOW_QUERY_MS = Setting(
    "log", "slow_query_ms", 5000, integer(), "Log a query that takes so long, whatever the level; 0 for none."
)
