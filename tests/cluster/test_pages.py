"""Where a page ends."""

import random

from couchring.cluster.pages import fill_page, fill_page_from_runs
from couchring.config.core import PAGE_BYTES


def test_runs_make_the_same_page_as_single_rows():
    rng = random.Random(0)
    payloads = [b"", b"small", bytes(PAGE_BYTES // 5), bytes(PAGE_BYTES + 1)]
    for _ in range(300):
        rows = [(bytes([at]), rng.choices(payloads, [1, 20, 4, 0.3])[0]) for at in range(rng.randrange(40))]
        step, limit = rng.randint(1, 12), rng.randrange(45)
        runs = [rows[at : at + step] for at in range(0, len(rows), step)]
        assert fill_page_from_runs(runs, limit) == fill_page(rows, limit)
