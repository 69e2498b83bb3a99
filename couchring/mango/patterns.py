"""`$regex`: PCRE's syntax on the `regex` package, with a bound on the time to compile."""

import re
from functools import lru_cache
from math import prod

import regex

from couchring.config.mango import MAX_PATTERN_SIZE
from couchring.mango.refusal import refuse

# Patterns always see characters here, so PCRE's switches for that have nothing left to do.
_UNICODE_SWITCHES = re.compile(r"(?:\(\*(?:UTF8?|UCP)\))*")
_ESCAPE = re.compile(
    r"\\Q(?P<quoted>.*?)(?:\\E|\Z)|\\x\{(?P<hex>[0-9a-fA-F]{1,6})\}|\\k<(?P<name>\w+)>|\\.", re.S
)
_RESPELLED = {r"\Z": r"(?=\n?\Z)", r"\z": r"\Z", r"\e": r"\x1b", r"\E": ""}

_COUNT = re.compile(r"\{[\s0]*(\d[\d\s]*)")
_PLAIN_PIECE = re.compile(r"\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\{\d+,?\d*\}|.", re.S)
_CHANGES_SYNTAX = re.compile(r"\(\?(?:#|[\w-]*[xV])")


def _respell(escape: re.Match[str]) -> str:
    if escape["quoted"] is not None:
        return re.escape(escape["quoted"])
    if escape["hex"]:
        return rf"\U{int(escape['hex'], 16):08x}"
    if escape["name"]:
        return rf"\g<{escape['name']}>"
    return _RESPELLED.get(escape[0], escape[0])


def _translate(pattern: str) -> str:
    switches = _UNICODE_SWITCHES.match(pattern)
    return _ESCAPE.sub(_respell, pattern[switches.end() if switches else 0 :])


def pattern_size(pattern: str) -> int:
    """The pattern's length with its least repeats written out, which is what the compiler does with them."""
    if len(pattern) > MAX_PATTERN_SIZE or "{" not in pattern:
        return len(pattern)
    pattern = _translate(pattern)
    if _CHANGES_SYNTAX.search(pattern):
        return _worst_size(pattern)
    groups, last = [0], 0
    for piece in _PLAIN_PIECE.findall(pattern):
        if piece == "(":
            groups.append(0)
        elif piece == ")" and len(groups) > 1:
            last = groups.pop() + 1
            groups[-1] += last
        elif count := _COUNT.match(piece):
            groups[-1] += last * int(count[1])
            last *= int(count[1]) + 1
        else:
            last = 1
            groups[-1] += 1
    return sum(groups)


def _worst_size(pattern: str) -> int:
    """Comments can hide brackets and split a count, so assume that each repeat holds the whole pattern."""
    if re.search(r"\{[\d\s]*#", pattern):
        return MAX_PATTERN_SIZE + 1
    return len(pattern) * prod(int("".join(digits.split())) + 1 for digits in _COUNT.findall(pattern))


@lru_cache(maxsize=128)
def compile_pattern(pattern: str) -> regex.Pattern[str]:
    try:
        return regex.compile(_translate(pattern), cache_pattern=False)
    except (regex.error, RecursionError, OverflowError, ValueError, KeyError) as error:
        cause = "nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise refuse("bad_arg", f"Bad argument for operator $regex ({cause}):", pattern) from None
