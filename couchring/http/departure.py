"""Word that a request's client has gone, at no cost to the requests that do not ask for it.

ASGI gives it only to a task that waits for it, and a second task would cost as much as a quick request.
"""

from collections.abc import Callable
from typing import Any

from starlette.types import Scope

_GONE, _LISTENER = "gone", "on_departure"


def on_departure(scope: Scope, listener: Callable[[], None]) -> None:
    state = scope.get("state", {})
    if _GONE in state:
        listener()
    else:
        state[_LISTENER] = listener


def note_departure(state: dict[str, Any]) -> None:
    state[_GONE] = True
    if listener := state.pop(_LISTENER, None):
        listener()
