"""The `_changes` and `_db_updates` feeds."""
