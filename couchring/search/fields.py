"""What a search index is given for each document, by an index function or by any other mapper."""

from enum import IntEnum

from msgspec import Struct

ID, PARTITION = "_id", "_partition"
"""Exact fields that the index adds to every document."""
ACCESS = "_access"
"""And the principals that it names, where access is by document."""


class Indexed(IntEnum):
    EXACT = 0
    """A number, or a string that is matched whole."""
    TEXT = 1
    """A string that the field's analyzer cuts into words."""
    NO = 2


class SearchField(Struct, array_like=True, gc=False):
    """One value. A document may have many under one name, and sorts by the least."""

    name: str
    value: str | bool | int | float
    indexed: Indexed = Indexed.EXACT
    stored: bool = False
    """Hits show it."""
    facet: bool = False
    """Text that is also counted whole. An exact value always is."""
    boost: float = 1
    """Multiplies what the words of this text score."""
