"""Holding requests back for another server's sake: when it asks for that, and when it refuses a login."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from email.utils import mktime_tz, parsedate_tz

import httpx

from couchring.config import replicator as settings
from couchring.replicator.endpoint import Endpoint
from couchring.runtime.tasks import within


def retry_after(headers: httpx.Headers, now: float) -> float:
    """The seconds that an answer asks to be left alone for, or 0. The header is a number or a date."""
    text = headers.get("retry-after", "").strip()
    try:
        # The server's date is compared with its own clock, which may differ from ours.
        seconds = _moment(text) - (_moment(headers["date"]) if "date" in headers else now)
    except (ValueError, OverflowError):
        seconds = float(text) if text.isascii() and text.replace(".", "", 1).isdigit() else 0
    return min(max(seconds, 0), settings.LONGEST_RETRY_AFTER_SECONDS)


def _moment(text: str) -> float:
    if (parts := parsedate_tz(text)) is None:
        raise ValueError(text)
    return mktime_tz(parts)


class Backoff:
    """One pause for all the requests of a job to one database, so that a 429 slows every worker down."""

    def __init__(self) -> None:
        self._until = 0.0
        self._step = 0.0

    async def wait(self) -> None:
        while (left := self._until - asyncio.get_running_loop().time()) > 0:
            await asyncio.sleep(left)

    def slow_down(self, asked: float) -> bool:
        """True if the job was at full speed."""
        now, was_free = asyncio.get_running_loop().time(), not self._step
        # Requests that were under way together are refused together, and count as one.
        if now >= self._until:
            self._step = min(self._step * 2 or settings.FIRST_RETRY_SECONDS, settings.LONGEST_RETRY_SECONDS)
        pause = max(asked, settings.FIRST_RETRY_SECONDS) if asked else self._step
        self._until = max(self._until, now + pause)
        return was_free

    def speed_up(self) -> None:
        self._step = self._step / 2 if self._step > settings.FIRST_RETRY_SECONDS else 0


class Logins:
    """Recent refusals of each login. Jobs that share this do not lock their user out between them."""

    def __init__(self) -> None:
        self._refused: dict[bytes, list[float]] = {}
        """When, in order of the latest refusal."""
        self._trials: dict[bytes, asyncio.Event] = {}

    def refused(self, login: bytes, now: float) -> None:
        earlier = self._refused.pop(login, [])
        self._refused[login] = [*earlier, now][-settings.MAX_LOGIN_FAILURES :]
        while self._refused[oldest := next(iter(self._refused))][-1] < now - settings.LOCKOUT_SECONDS:
            del self._refused[oldest]

    def pardon(self, login: bytes) -> None:
        """Take the latest refusal back."""
        if len(self._refused.get(login, ())) > 1:
            self._refused[login].pop()
        else:
            self._refused.pop(login, None)

    def barred_for(self, login: bytes, now: float) -> float:
        """Seconds until it may be tried again."""
        times = self._refused.get(login, [])
        if len(times) < settings.MAX_LOGIN_FAILURES:
            return 0
        return max(0, times[0] + settings.LOCKOUT_SECONDS - now)

    @asynccontextmanager
    async def trial(self, login: bytes | None) -> AsyncIterator[None]:
        """Jobs that start together try their login in turns. One that hangs delays the rest briefly."""
        if login is None:
            yield
            return
        while (other := self._trials.get(login)) and await within(settings.LOGIN_TURN_SECONDS, other):
            pass
        self._trials[login] = done = asyncio.Event()
        try:
            yield
        finally:
            done.set()
            if self._trials.get(login) is done:
                del self._trials[login]


def login_of(endpoint: Endpoint) -> bytes | None:
    """The server, the user and the password, so that a corrected password is tried at once."""
    if endpoint.login is None:
        return None
    return hashlib.sha256(ascii((httpx.URL(endpoint.url).netloc, endpoint.login)).encode()).digest()
