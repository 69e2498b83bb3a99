import pytest

from couchring.errors import BadRequest
from couchring.retention.rules import moment_of, seconds_of


@pytest.mark.parametrize(
    "value",
    [86400, 86400.0, "1970-01-02", "1970-01-02T00:00:00Z", "1970-01-02T01:00:00+01:00", "19700102T000000"],
)
def test_a_time_is_unix_seconds_or_iso_8601(value):
    assert moment_of(value) == 86400


@pytest.mark.parametrize(
    "value",
    [None, True, False, -1, 10**400, "", "never", "86400", "20200101", "2020-13-01", "01/02/2020", [1], {}],
)
def test_anything_else_is_no_time(value):
    assert moment_of(value) is None


def test_periods_are_read_as_couchdb_writes_them():
    assert [seconds_of(each) for each in (90, "90", "2_min", "3_days", "hour", "infinity")] == [
        90,
        90,
        120,
        259200,
        3600,
        None,
    ]


@pytest.mark.parametrize("period", [-1, 1.5, True, "soon", "3_fortnights", "", []])
def test_a_period_that_makes_no_sense_is_refused(period):
    with pytest.raises(BadRequest):
        seconds_of(period)
