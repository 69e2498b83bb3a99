"""Whether this node may act as a member. One that may not answers every request with the reason."""

import asyncio

from couchring.cluster.problems import Problems


class Gate:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._kind = ""
        self.refusal: str | None = None
        self.shut_for_good = asyncio.Event()
        """Only a restart lets the node in again, so it stops its work."""

    def shut(self, kind: str, reason: str, for_good: bool = False) -> None:
        if self.shut_for_good.is_set():
            return
        self._kind, self.refusal = kind, reason
        self._problems.report(kind, "", reason)
        if for_good:
            self.shut_for_good.set()

    def open(self) -> None:
        if not self.shut_for_good.is_set():
            self._problems.clear(self._kind, "")
            self.refusal = None
