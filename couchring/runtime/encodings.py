"""Which encoding a request's body or a user's file is in."""

import json


def encoding_of(data: bytes) -> str:
    """UTF-16 or UTF-32 if a byte-order mark or the zeros among the first four bytes say so, else UTF-8.

    The codec that it names drops the mark. A code page is never guessed.
    """
    return json.detect_encoding(data)


def name_of(encoding: str) -> str:
    """As people write it, for a message."""
    return encoding.removesuffix("-sig").upper()
