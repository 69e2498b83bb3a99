"""Assertions that say what went wrong."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import httpx

T = TypeVar("T")

PATIENCE_SECONDS = 60.0
"""Only ever spent by a test that is about to fail, so it is long enough for the busiest machine."""


def ok(response: httpx.Response, status: int | None = None) -> Any:
    """The JSON body of a response that has this status, or else 200 or 201. A 202 is a missed quorum."""
    __tracebackhide__ = True
    assert response.status_code in ((status,) if status else (200, 201)), _describe(response)
    return response.json()


def refused(response: httpx.Response, status: int, error: str | None = None) -> Any:
    """The reason in an error response that has this status and, if given, this name."""
    __tracebackhide__ = True
    body = ok(response, status)
    assert error in (None, body["error"]), _describe(response)
    return body["reason"]


def _describe(response: httpx.Response) -> str:
    request = response.request
    return f"{request.method} {request.url} gave {response.status_code}: {response.text[:2000]}"


def eventually(condition: Callable[[], T], what: str = "", seconds: float = PATIENCE_SECONDS) -> T:
    """Wait until the condition gives something true, and return that. An exception ends the wait."""
    __tracebackhide__ = True
    deadline = time.monotonic() + seconds
    pause = 0.01
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds:g} s in vain for {what or condition}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return result
