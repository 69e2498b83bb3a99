"""What is wrong on this node and needs an operator. It shows in the log, `/_cluster` and a metric."""

import logging
from collections.abc import Mapping

from msgspec import Struct

log = logging.getLogger(__name__)

WHOLE_CLUSTER = "_cluster"
"""The subject of a problem that every node finds alike, and that `/_cluster` therefore lists once."""


class Problem(Struct, frozen=True, array_like=True):
    kind: str
    """One of a few fixed words, such as `orphaned_copy`. It is the metric's label."""
    subject: str
    """What it is about, such as a database's name. Empty if it is about the node."""
    message: str
    """What is wrong and what to do about it, in whole sentences."""


class Problems:
    def __init__(self, is_first: bool = True) -> None:
        """Only a node's first worker logs the problems of the whole cluster, so each shows once."""
        self._is_first = is_first
        self._messages: dict[str, dict[str, str]] = {}

    def report(self, kind: str, subject: str, message: str) -> None:
        """Logged once, however often it is reported, until it is cleared."""
        known = self._messages.setdefault(kind, {})
        if subject not in known and (self._is_first or subject != WHOLE_CLUSTER):
            log.warning("%s", message)
        known[subject] = message

    def clear(self, kind: str, subject: str) -> None:
        self._messages.get(kind, {}).pop(subject, None)

    def replace(self, kind: str, messages: Mapping[str, str]) -> None:
        """Make these, by subject, all the problems of their kind."""
        for subject in self._messages.setdefault(kind, {}).keys() - messages.keys():
            self.clear(kind, subject)
        for subject, message in messages.items():
            self.report(kind, subject, message)

    def counts(self) -> dict[str, int]:
        """A kind that has been cleared stays, with 0, so that a monitor sees it end."""
        return {kind: len(messages) for kind, messages in self._messages.items()}

    def first(self, most_of_a_kind: int) -> list[Problem]:
        return [
            Problem(kind, subject, messages[subject])
            for kind, messages in self._messages.items()
            for subject in sorted(messages)[:most_of_a_kind]
        ]
