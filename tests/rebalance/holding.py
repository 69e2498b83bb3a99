"""`couchring`, with jobs that stand still at chosen steps. A test runs its nodes from this module.

The steps in the table go to a database's ranges in turn. The job of such a range does the work of its step,
and records that only when the file `steps` is gone. A job of a later range begins when `late` is gone.
"""

import asyncio
import os
from pathlib import Path

from couchring.cli.main import main
from couchring.rebalance.runner import Runner
from couchring.rebalance.steps import STEPS, Job

UNDER_WAY = [step for step, row in STEPS.items() if row.old and row.new]
JOBS = 1 << len(UNDER_WAY).bit_length()
"""Of each database: more than there are steps, and a power of two, so that twice as many ranges line up."""


def step_for(begin: int) -> str | None:
    return dict(enumerate(UNDER_WAY)).get(begin * JOBS >> 32)


async def wait_for_removal(name: str) -> None:
    while Path(os.environ["HOLDS"], name).exists():
        await asyncio.sleep(0.05)


async def work_and_hold(runner: Runner, job: Job, work=Runner._work_until_done) -> str | None:
    step = step_for(job.change.range[0])
    if step is None:
        await wait_for_removal("late")
    failure = await work(runner, job)
    if job.step == step:
        await wait_for_removal("steps")
    return failure


if __name__ == "__main__":
    Runner._work_until_done = work_and_hold
    main()
