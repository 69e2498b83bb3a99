"""Queries over all the shards of a database: ask the leads, and merge their rows."""
