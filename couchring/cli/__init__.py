"""The `couchring` command."""
