"""What the steps of a job do to the shard map."""

import pytest

from couchring.partition.placement import place
from couchring.partition.ring import even_ranges
from couchring.partition.shardmap import Copy, Database
from couchring.rebalance.planning.model import Host, LayoutChange, PlannedShard
from couchring.rebalance.steps import STEPS, Job, advance, applies, copies_of, obstacle, roll_back

HOSTS = dict.fromkeys("abcd", Host())
DB = Database(
    name="db",
    id="00" * 8,
    created=0,
    q=2,
    n=3,
    map_id=1,
    next_copy_id=7,
    shards=place(2, 3, dict.fromkeys("abc", ""), 0),
    security={},
)


def job_for(shards, *new):
    return Job(id="job", change=LayoutChange(DB.name, DB.id, tuple(map(PlannedShard.of, shards)), new, 0))


def onto(shard, nodes):
    return job_for([shard], PlannedShard(*shard.range, tuple(nodes)))


MOVE = onto(DB.shards[0], "abd")
RECUT = job_for(DB.shards, *(PlannedShard(*span, ("a", "b", "c")) for span in even_ranges(3)))


def run_to(step, job, db=DB):
    while job.step != step:
        job, db = advance(job, db, 0)
    return job, db


def test_a_move_keeps_the_ids_of_the_copies_that_stay():
    job, db = run_to("done", MOVE)
    assert job.fresh_copies == [Copy(7, "d")]
    assert db.shards[0].copies == (Copy(1, "a"), Copy(2, "b"), Copy(7, "d"))
    assert (db.shards[1], db.shadow, db.filling, db.next_copy_id) == (DB.shards[1], (), (), 8)


@pytest.mark.parametrize("job", [MOVE, RECUT])
def test_what_is_read_was_written_to_in_the_step_before_and_is_in_the_step_after(job):
    db = DB
    while not job.finished:
        before, (job, db) = db, advance(job, db, 0)
        assert set(db.shards) <= set(before.shards + before.shadow)
        assert set(before.shards) <= set(db.shards + db.shadow)


@pytest.mark.parametrize("step", [step for step, row in STEPS.items() if row.reversible])
@pytest.mark.parametrize("job", [MOVE, RECUT])
def test_rolling_back_restores_the_map_and_reuses_no_id(job, step):
    job, db = roll_back(*run_to(step, job), "cancelled", "why not", 0)
    assert job.finished
    assert (db.shards, db.shadow, db.filling) == (DB.shards, (), ())
    assert all(copy.id < db.next_copy_id for copy in copies_of(job.new))


def test_two_jobs_on_one_database_leave_each_other_alone():
    first, db = run_to("write_both", MOVE)
    second = onto(DB.shards[1], "dca")
    assert applies(second.change, db)
    assert not applies(MOVE.change, db)
    second, db = run_to("done", second, db)
    assert db.shadow == first.new
    first, db = run_to("done", first, db)
    assert db.shards == first.new + second.new
    assert not applies(RECUT.change, db)


def test_a_new_lead_takes_one_step():
    job, db = advance(onto(DB.shards[0], "cab"), DB, 0)
    assert (job.step, [copy.id for copy in db.shards[0].copies]) == ("done", [3, 1, 2])


@pytest.mark.parametrize(
    ("missed", "removed", "waits"),
    [
        ("", "", False),
        ("a", "", False),
        ("ab", "", True),
        ("c", "", True),
        ("d", "", True),
        ("c", "c", False),
        ("abc", "abc", True),
    ],
)
def test_a_move_from_c_to_d_waits_for_the_nodes_it_needs(missed, removed, waits):
    job, _ = run_to("write_both", MOVE)
    hosts = HOSTS | dict.fromkeys(removed, Host(state="removed"))
    assert (obstacle(job, hosts, list(missed)) is not None) == waits
