"""What the nodes' logs add to a history: their errors, and the links that broke with no fault to cause it."""

import re
from collections.abc import Iterator
from datetime import datetime
from math import inf

from couchring.config.core import SILENCE_SECONDS
from tests.simulation.history import History, Trouble

_LINE = re.compile(r"^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d,\d{3}) ([A-Z]+) (?:\[\S+\] )?(.*)$", re.MULTILINE)
_LIVENESS = re.compile(r"node (\S+) is (up|down)")


def read_logs(history: History, logs: dict[str, str], began: float) -> list[Trouble]:
    """Add the lines to the history. Return the false deaths, which are splits that nobody ordered.

    On a busy machine a node can be starved for longer than its peers wait. They then act, rightly, as if it
    were cut off, and so only the promises for that case hold.
    """
    deaths = []
    for name, log in logs.items():
        if "Traceback (most recent call last)" in log:
            history.errors.append(f"{name} logged a traceback: {log[log.index('Traceback (most') :][:3000]}")
        open_deaths: dict[str, Trouble] = {}
        for at, level, text in _lines(log, began):
            history.events.append((at, f"{name} logs: {text}"))
            if level in ("ERROR", "CRITICAL"):
                history.errors.append(f"{name} at {at:.3f}: {text}")
            elif (change := _LIVENESS.fullmatch(text)) is None:
                continue
            elif change[2] == "up":
                open_deaths.pop(change[1], Trouble("split", "", at)).end = at
            elif at >= 0 and not _was_ordered(history, (name, change[1]), at):
                deaths.append(open_deaths.setdefault(change[1], Trouble("split", "", at - SILENCE_SECONDS)))
    for death in deaths:
        history.events.append((death.start, f"a false death, until {death.end:.3f}"))
        if death.end == inf:
            death.end = max(at for at, _ in history.events)
    history.troubles += deaths
    return deaths


def _lines(log: str, began: float) -> Iterator[tuple[float, str, str]]:
    for stamp, level, text in _LINE.findall(log):
        yield datetime.strptime(stamp, "%Y-%m-%d %H:%M:%S,%f").timestamp() - began, level, text


def _was_ordered(history: History, ends: tuple[str, str], at: float) -> bool:
    return any(
        each.start <= at <= each.end + SILENCE_SECONDS and (each.kind == "split" or each.node in ends)
        for each in history.troubles
    )
