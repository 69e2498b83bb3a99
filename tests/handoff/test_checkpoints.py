import pytest

from couchring.handoff.checkpoints import Checkpoint
from couchring.storage.records import Line, Position

FIRST = Line(1, 0)


@pytest.mark.parametrize(
    ("tried", "lines", "ahead"),
    [
        pytest.param(Position(), [FIRST], False, id="nothing taken"),
        pytest.param(Position(1, 10), [FIRST], False, id="the same run"),
        pytest.param(Position(1, 10), [FIRST, Line(2, 10), Line(3, 40)], False, id="restarted"),
        pytest.param(Position(1, 10), [FIRST, Line(2, 9), Line(3, 40)], True, id="restored from a snapshot"),
        pytest.param(Position(1, 10), [Line(2, 0)], True, id="refilled"),
    ],
)
def test_a_fill_knows_when_its_source_has_lost_what_it_gave(tried, lines, ahead):
    assert Checkpoint(tried=tried).is_ahead_of(lines) == ahead
