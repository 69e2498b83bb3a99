"""A search in a worker process, which the kernel ends when its time is up."""

import marshal
import signal
from functools import lru_cache
from time import thread_time

import pcre2


@lru_cache(maxsize=256)
def compiled(source: str) -> pcre2.Pattern:
    # Machine code would have a small fixed stack, and would not count its steps in the same way.
    return pcre2.compile(source, jit=False)


def timed_search(source: str, text: str, seconds: float) -> bytes:
    """Whether it matches, or None if PCRE2 gave up, and the processor time that it took; marshalled."""
    pattern = compiled(source)
    started = thread_time()
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        found = pattern.search(text) is not None
    except (pcre2.LibraryError, MemoryError):
        found = None
    return marshal.dumps((found, thread_time() - started))
