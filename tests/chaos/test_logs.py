from datetime import datetime

from tests.chaos.logs import read_logs
from tests.simulation.history import History, Trouble

BEGAN = datetime(2030, 1, 1).timestamp()


def log(*lines):
    return "".join(f"2030-01-01 00:00:{second:02},000 {text}\n" for second, text in lines)


def test_only_a_death_that_nobody_ordered_excuses_anything():
    history = History(troubles=[Trouble("away", "b", 5, 8)])
    ordered = (6, "INFO node b is down"), (8, "INFO node b is up")
    false = (30, "INFO [0a1b] node c is down"), (33, "INFO node c is up")
    (death,) = read_logs(history, {"a": log(*ordered, *false)}, BEGAN)
    assert (round(death.start, 1), death.end) == (28.6, 33)
    assert [history.connected(at, at) for at in (7, 20, 31, 40)] == [True, True, False, True]
    assert not history.errors


def test_errors_and_tracebacks_are_findings():
    history = History()
    read_logs(history, {"a": log((1, "ERROR a disk")), "b": "Traceback (most recent call last):\n"}, BEGAN)
    assert len(history.errors) == 2
