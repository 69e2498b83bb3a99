"""Settings of the database that each user gets."""

import re

from couchring.config.core import MAX_Q
from couchring.config.setting import Setting, boolean, integer


def _database_prefix(text: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_$()+/-]{0,199}", text):
        raise ValueError("the start of a database's name: a letter a-z, then a-z, 0-9 or any of _$()+/-")
    return text


PER_USER = Setting("couch_peruser", "enable", False, boolean, "Make a private database for each user.")
PER_USER_DELETE = Setting(
    "couch_peruser", "delete_dbs", False, boolean, "Delete that database when its user is deleted."
)
PER_USER_Q = Setting("couch_peruser", "q", 1, integer(1, MAX_Q), "The shards of such a database.")
PER_USER_PREFIX = Setting(
    "couch_peruser",
    "database_prefix",
    "userdb-",
    _database_prefix,
    "The start of its name. The rest is the user's name in hexadecimal.",
)
