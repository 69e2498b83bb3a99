"""Whole databases: creating, describing, deleting and compacting them."""
