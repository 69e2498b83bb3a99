"""Incremental backups in a folder or an object store. docs/format.md describes what is stored."""
