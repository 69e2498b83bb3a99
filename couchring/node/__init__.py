"""Builds a node from its parts, runs it, and recovers it after its disk has failed."""
