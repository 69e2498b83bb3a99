"""Revision trees, revision ids and document rules. No I/O."""
