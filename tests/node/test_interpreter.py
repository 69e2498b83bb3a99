"""What a node asks of Python: short collections of cycles, and a turn for the threads of the disk."""

import subprocess
import sys

from couchring.node.lifecycle import _let_threads_in
from couchring.runtime.slices import SLICE_SECONDS

STORY = """
import gc
from couchring.node.lifecycle import _calm_the_collector

def count(phase, info):
    if phase == "start":
        print(sum(len(gc.get_objects(generation)) for generation in range(info["generation"] + 1)))

_calm_the_collector()
gc.callbacks.append(count)
kept = [[] for _ in range(1_200_000)]
gc.callbacks.clear()
"""


def test_the_objects_of_a_growing_crowd_are_walked_a_part_at_a_time():
    walked = subprocess.run([sys.executable, "-c", STORY], capture_output=True, check=True).stdout.split()
    assert max(map(int, walked)) < 200_000


def test_a_thread_may_insist_on_the_gil_several_times_within_a_slice():
    before = sys.getswitchinterval()
    try:
        _let_threads_in()
        assert SLICE_SECONDS / sys.getswitchinterval() > 4
    finally:
        sys.setswitchinterval(before)
