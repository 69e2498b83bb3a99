"""The Erlang terms in which CouchDB writes some settings: lists, tuples, strings, atoms and integers."""

import re
from collections import deque

Term = str | int | list["Term"] | tuple["Term", ...]
"""Atoms, strings and binaries all become text."""

_MAX_DEPTH = 8
_TOKEN = re.compile(r"""<<"(?:[^"\\]|\\.)*">>|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w@]+|\S""", re.DOTALL)
_ESCAPES = {"b": "\b", "d": "\x7f", "e": "\x1b", "f": "\f", "n": "\n", "r": "\r", "s": " ", "t": "\t"}
_CLOSERS = {"[": "]", "{": "}"}
_EXPECTED = 'an Erlang term, such as [{one, "two"}]'


def parse_term(text: str) -> Term:
    """Raises ValueError with what it expects, as a setting's parser does."""
    tokens = deque(_TOKEN.findall(text))
    try:
        term = _take(tokens, 0)
    except IndexError:
        raise ValueError(_EXPECTED) from None
    if tokens:
        raise ValueError(_EXPECTED)
    return term


def _take(tokens: deque[str], depth: int) -> Term:
    token = tokens.popleft()
    if token in _CLOSERS and depth < _MAX_DEPTH:
        items: list[Term] = []
        while tokens[0] != _CLOSERS[token]:
            if items and tokens.popleft() != ",":
                raise ValueError(_EXPECTED)
            items.append(_take(tokens, depth + 1))
        tokens.popleft()
        return items if token == "[" else tuple(items)
    if len(token) > 1 and token[0] in "<\"'":
        quoted = token[3:-3] if token[0] == "<" else token[1:-1]
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), quoted)
    if token.isascii() and token.isdigit():
        return int(token)
    if token[0].islower():
        return token
    raise ValueError(_EXPECTED)
