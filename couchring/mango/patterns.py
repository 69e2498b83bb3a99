"""`$regex`: CouchDB's dialect of PCRE on the `pcre2` package, with a bound on the time of a search.

PCRE2 has no time limit, and nothing interrupts it. It can limit its steps, but counts them afresh at each
place where it tries the pattern, and one step may read the whole text. So a search runs in this process only
under a limit that keeps even that worst case short. Any other runs in a worker process, which a timer ends.
"""

import atexit
import marshal
import re
from contextlib import suppress
from functools import lru_cache
from time import thread_time

import pcre2

from couchring.config.mango import INLINE_REGEX_READS
from couchring.javascript.blocking import BlockingWorker
from couchring.mango.refusal import refuse
from couchring.mango.timed_search import compiled, timed_search

_STEP_LIMITS = (8192, 1024, 128, 16)
"""A limit is part of the compiled pattern, so there are only a few."""
_UNCOUNTED = re.compile(r"\(\*|\\X")
"""The first can lift the limit on steps, and the second can read the text many times in one."""
_CLASS_CHARACTERS = 32
"""Testing a character against this much of a class costs about as much as reading it."""

_worker = BlockingWorker()
atexit.register(_worker.close)

# Patterns always see characters here, so PCRE's switches for that have nothing left to do.
_UNICODE_SWITCHES = re.compile(r"(?:\(\*(?:UTF8?|UCP)\))*")
# The package reads `\x` and `\U` as JavaScript does, and PCRE2 is stricter than the PCRE that CouchDB has.
_PIECE = re.compile(
    r"""
      \\Q.*?(?:\\E|\Z) | \\c.
    | \\x\{(?P<braced>[0-9a-fA-F]+)\} | \\x(?P<short>[0-9a-fA-F]{0,2}) | \\U(?P<long>[0-9a-fA-F]{8})
    | (?P<unsupported>\\U|\\u(?![0-9a-fA-F]{4}))
    | (?P<set>\\[dDhHsSvVwW]|\\[pP](?:\{[^}]*\}|\w)|:\])-
    | \\[gkopP]\{[^}]*\}
    | \\(?P<meaningless>[ijmqyFIJMOTY])
    | (?P<literal>-(?=\\[dDhHsSvVwWpP])|\{(?!\d+,?\d*\})(?=[\d\s,]*\}))
    | \\.
    """,
    re.S | re.X,
)


def _respell(piece: re.Match[str]) -> str:
    match piece.lastgroup:
        case "braced" | "short" | "long":
            return rf"\N{{U+{piece[piece.lastgroup] or 0}}}"
        case "unsupported":
            return r"\L"  # PCRE2 refuses it with a message that names all such escapes.
        case "set":
            return rf"{piece['set']}\-"
        case "meaningless":
            return piece["meaningless"]
        case "literal":
            return "\\" + piece[0]
    return "(?s:.)" if piece[0] == r"\C" else piece[0]


class Regex:
    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        switches = _UNICODE_SWITCHES.match(pattern)
        self._source = source = _PIECE.sub(_respell, pattern[switches.end() if switches else 0 :])
        try:
            compiled(source)
        except pcre2.LibraryError as error:
            cause = error.msg.rpartition("; ")[2]
            raise refuse("bad_arg", f"Bad argument for operator $regex ({cause}):", pattern) from None
        reads = INLINE_REGEX_READS // (1 + len(source) // _CLASS_CHARACTERS)
        limits = () if _UNCOUNTED.search(source) else _STEP_LIMITS
        self._inline = [(reads // steps, f"(*LIMIT_MATCH={steps}){source}") for steps in limits]

    def search(self, text: str, seconds: float) -> tuple[bool | None, float]:
        """Whether it matches, or None if that takes too long; and the processor time that was spent."""
        started = thread_time()
        reads_per_step = (len(text) + 1) * (len(text) + len(self._source))
        for most, limited in self._inline:
            if reads_per_step <= most:
                with suppress(pcre2.LibraryError):
                    return compiled(limited).search(text) is not None, thread_time() - started
                break
        answer = _worker.call(timed_search, self._source, text, seconds)
        found, spent = (None, seconds) if answer is None else marshal.loads(answer)
        return found, spent + thread_time() - started


compile_pattern = lru_cache(maxsize=128)(Regex)
