"""What a node is doing for one request, its own or a peer's: whose it is, and what it holds.

The work follows the request's task in a context variable, so code at any depth can count its memory with
`hold` or `Holding`, and share the event loop with `runtime/slices.py`. Outside a request nothing is counted.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Self

from couchring.runtime.budget import Budget
from couchring.runtime.caches import BoundedDict
from couchring.runtime.fairness import NOBODY, Owner, SliceQueue
from couchring.runtime.places import Places


class Capacity:
    """What all the requests of a node share."""

    def __init__(
        self, max_bytes: Callable[[], int], max_requests: Callable[[], int], workers: int = 1
    ) -> None:
        self.workers = workers
        """How many divide the node's memory among them."""
        self.budget = Budget(max_bytes)
        self.places = Places(max_requests)
        self.slices = SliceQueue()
        self.windows: dict[Hashable, Any] = {}
        self.recent_windows: BoundedDict[Hashable, tuple[int, float]] = BoundedDict(256)
        """For `fetches.py`."""


class Work:
    # Most requests change none of these, and so pay for none.
    request_id = b""
    user = ""
    """Empty for an anonymous request. It must not change once anything is held."""
    db = ""
    held = 0
    placed = False
    is_query = False
    """It only reads, so it can be stopped or refused at any point."""
    heavy = False
    """Peers are told whose work it is, so that it takes its turn there too."""
    ended = False
    index = ""
    """The name of the index that a query uses."""
    rows_examined = 0

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity

    def hold(self, size: int) -> None:
        """Count bytes until the end, or raise Unavailable. So call it before anything is written."""
        if not self.ended:
            self.capacity.budget.check(self.user, self.held, size)
            self.count(size)

    def count(self, size: int) -> None:
        """Like `hold`, where it is too late to refuse. A negative size gives bytes back."""
        if not self.ended:
            self.held += size
            self.capacity.budget.add(self.user, size)

    def take_place(self, may_refuse: bool = True) -> None:
        if not self.placed:
            self.capacity.places.take(self.user, may_refuse)
            self.placed = True

    def leave_place(self) -> None:
        if self.placed:
            self.placed = False
            self.capacity.places.give_back(self.user)

    def end(self) -> None:
        """Tasks that the request started may long outlive it, and still see this object."""
        if self.held:
            self.count(-self.held)
        self.ended, self.heavy = True, False


current_work: ContextVar[Work | None] = ContextVar("current_work", default=None)


def current_owner() -> Owner:
    work = current_work.get()
    return NOBODY if work is None else (work.user, work.db)


def hold(size: int) -> None:
    """Count bytes until the request ends, or raise Unavailable. So call it before anything is written."""
    if work := current_work.get():
        work.hold(size)


def has_room(size: int) -> bool:
    """Whether `hold` would take so many bytes."""
    work = current_work.get()
    return work is None or not work.capacity.budget.refusal(work.user, work.held, size)


class Holding:
    """Bytes that are held for a part of a request, such as the page that it is working on.

    It never refuses, since an answer may have begun. Later requests are refused in its place.
    """

    __slots__ = ("_size", "_work")

    def __init__(self) -> None:
        self._work, self._size = current_work.get(), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resize(0)

    def resize(self, size: int) -> None:
        if self._work is not None and size != self._size:
            self._work.count(size - self._size)
            self._size = size
