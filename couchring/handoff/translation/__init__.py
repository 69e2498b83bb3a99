"""Translating a sequence token from one copy to another. docs/sequence-tokens.md explains it."""
