"""Every checker finds a bug that is planted for it."""

import pytest

from tests.simulation import plants
from tests.simulation.run import simulate
from tests.simulation.test_map_stories import test_requests_that_a_reshard_overtakes as overtaken_requests

SEEDS = range(30)
"""Any change to the product changes what a seed does, so a test takes the first that shows its bug."""


@pytest.mark.parametrize(
    ("plant", "checker", "faults", "changes"),
    [
        (plants.acknowledge_before_fsync, "durability", ["blackout"], []),
        (plants.drop_the_old_copy_early, "durability", [], ["reshard", "reshard"]),
        (plants.translate_a_token_too_far, "feed_never_skips", ["crash"], ["reshard"]),
        (plants.translate_no_token, "feed_never_rewinds", [], ["reshard"]),
        (plants.accept_an_edit_of_any_revision, "one_winner", [], []),
        (plants.read_one_copy, "read_your_writes", ["slow_disk"], []),
        (plants.let_the_shortest_branch_win, "same_winner", [], []),
        (plants.ask_etcd_before_a_write, "no_master", ["etcd_outage"], []),
        (plants.forget_a_reshard, "topology", [], ["reshard"]),
        (plants.wake_no_feed, "liveness", [], []),
        (plants.never_pull_what_is_offered, "convergence", ["crash", "broken_links"], []),
        (plants.take_absence_for_proof, "erased_only_on_proof", [], []),
        (plants.ignore_what_jobs_retire, "erased_only_on_proof", [], ["reshard"]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_planted_bug_is_found(plant, checker, faults, changes):
    with plant():
        assert any(checker in simulate(seed, faults, changes).findings for seed in SEEDS)


def test_a_skipped_epoch_check_is_found():
    """A whole job must pass while a message is on its way, which few seeds arrange."""
    with plants.skip_the_epoch_check(), pytest.raises(AssertionError, match="no_master"):
        overtaken_requests()
