"""How much a collection of cycles, which cannot be paused, has to walk."""

import subprocess
import sys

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
