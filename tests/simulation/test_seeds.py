"""The quick set of seeds. `make simulate` runs many more."""

import os
import subprocess
import sys

import pytest

from tests.simulation import faults, topology
from tests.simulation.disk import SimulatedReads
from tests.simulation.run import simulate

CHANGES = [[name, "reshard"] for name in topology.NAMES]


@pytest.mark.parametrize("seed", range(8))
def test_a_seed_keeps_every_promise(seed):
    verdict = simulate(seed)
    assert not verdict.findings, str(verdict)


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(faults.NAMES)))
def test_each_fault_during_a_change_of_topology(seed, fault):
    verdict = simulate(seed, [fault], CHANGES[seed % len(CHANGES)])
    assert not verdict.findings, str(verdict)


def test_a_seed_gives_the_same_run_in_another_process():
    """The other process hashes strings differently, and has run nothing before."""
    arguments = 1, faults.NAMES, ["drain", "reshard"]
    program = f"from tests.simulation.run import *; print(simulate(*{arguments}).history.fingerprint())"
    root = __file__.rpartition("tests")[0]
    there = subprocess.run(
        [sys.executable, "-c", program],
        cwd=root,
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert simulate(*arguments).history.fingerprint() == there.stdout.strip()


@pytest.mark.parametrize("seed", range(2))
def test_a_disk_whose_reads_leave_the_loop_keeps_every_promise(seed, monkeypatch):
    monkeypatch.setattr(SimulatedReads, "cold_share", 0.5)
    verdict = simulate(seed)
    assert not verdict.findings, str(verdict)
