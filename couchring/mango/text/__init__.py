"""Mango indexes of the types `text` and `nouveau`, on the search engine."""
