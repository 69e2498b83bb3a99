"""Time limits on matching one document, which cannot be paused and so holds the event loop.

They are in processor time, so that a busy machine does not turn a sound query into an error.
"""

from time import monotonic, thread_time

from couchring.config.mango import REGEX_SECONDS, SELECTOR_SECONDS
from couchring.errors import BadRequest
from couchring.mango.patterns import Regex


class Clock:
    def __init__(self, times_conditions: bool) -> None:
        self.times_conditions = times_conditions
        self.used = times_conditions
        """Whether the selector calls this clock at all."""
        self.spent = 0.0
        """On patterns, over all documents."""
        self._regex_limit = self._limit = self._look_again = 0.0

    def next_document(self) -> None:
        self._regex_limit = self.spent + REGEX_SECONDS
        if self.times_conditions:
            self._limit, self._look_again = thread_time() + SELECTOR_SECONDS, monotonic() + SELECTOR_SECONDS

    def check(self) -> bool:
        """True, or an exception. The wall clock is the cheaper one to read, and is never behind."""
        if monotonic() > self._look_again and thread_time() > self._limit:
            raise BadRequest(
                f"The selector took more than {SELECTOR_SECONDS * 1000:.0f} ms on one document.",
                error="selector_timeout",
            )
        return True

    def search(self, pattern: Regex, text: str) -> bool:
        """All of a selector's patterns share one allowance."""
        if (left := self._regex_limit - self.spent) > 0:
            found, spent = pattern.search(text, left)
            self.spent += spent
            if found is not None:
                return found
        raise BadRequest(
            f"$regex took more than {REGEX_SECONDS * 1000:.0f} ms on one document: {pattern.pattern[:200]}",
            error="regex_timeout",
        )
