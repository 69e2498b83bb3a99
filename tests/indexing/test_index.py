"""The trees and the pages made from them, against a sorted list."""

import asyncio
import random
from itertools import groupby

import pytest

from couchring.cluster.pages import fill_page_from_runs
from couchring.documents.json import decode, encode
from couchring.errors import DiskError
from couchring.indexing import index as index_module
from couchring.indexing import tree_edit
from couchring.indexing.blocks import BlockCache
from couchring.indexing.changes import IndexCheckpoint
from couchring.indexing.collation import HIGHEST, UNICODE, sort_key
from couchring.indexing.definition import View
from couchring.indexing.index import Index, stored_signatures
from couchring.indexing.rows import RowLayout, encode_rows, unpack_mapped
from couchring.storage.disk import LevelDisk
from couchring.views import pages
from couchring.views.pages import EXACT, Selection

SIGNATURE = b"s" * 16
EVERYTHING = b"", HIGHEST


class Collect:
    """Keeps every value, so that a row counted twice or not at all shows. It yields, as JavaScript does."""

    async def reduce(self, groups):
        await asyncio.sleep(0)
        return [encode(sorted(decode(row)["value"] for row in rows)) for rows in groups]

    async def rereduce(self, groups):
        return [encode(sorted(value for each in partials for value in decode(each))) for partials in groups]


class Copy:
    def __init__(self, disk, number=0):
        self.disk, self.prefix, self.seq, self.emitted = disk, bytes([number]) * 12, 0, {}
        self.reopen()

    def reopen(self):
        self.index = Index(self.disk, self.prefix, SIGNATURE, BlockCache(limit=5000))

    async def write(self, emitted, last=True):
        self.seq += 1
        self.emitted |= emitted
        layout = RowLayout((View(0, "", False),), False, list(emitted))
        mapped = unpack_mapped(encode_rows(layout, [[pairs] for pairs in emitted.values()]))
        await self.index.record(
            layout.ids, mapped, IndexCheckpoint(seq=self.seq), [Collect()] if last else None
        )

    def tree(self):
        return self.index.tree(0, self.disk.snapshot())


@pytest.fixture
def disk(tmp_path, monkeypatch):
    # Small blocks and steps give deep trees and long folds with few rows.
    monkeypatch.setattr(tree_edit, "BLOCK_ENTRIES", 4)
    monkeypatch.setattr(index_module, "FOLD_ROWS", 25)
    disk = LevelDisk(tmp_path / "indexes")
    yield disk
    disk.close()


def some_key(rng):
    return rng.choice([rng.randrange(9), "a", [], [rng.randrange(3) for _ in range(rng.randint(1, 3))]])


def some_changes(rng, prefix, most_rows=3):
    ids = (f"{prefix}{rng.randrange(80)}" for _ in range(rng.choice([1, 5, 70])))
    return {i: [(some_key(rng), rng.randrange(10**6)) for _ in range(rng.randint(0, most_rows))] for i in ids}


def model(*copies):
    rows = [
        {"id": doc_id, "key": key, "value": value}
        for copy in copies
        for doc_id, pairs in copy.emitted.items()
        for key, value in pairs
    ]
    return sorted(rows, key=lambda row: (sort_key(row["key"]), row["id"], row["value"]))


def rows_of(tree):
    return [decode(row) for _, row in tree.scan(*EVERYTHING)]


async def paged(next_page, size):
    found, after = [], None
    while page := await next_page(after, size):
        found += [row for _, row in page]
        after = page[-1][0]
    return found


async def check_queries(rng, copies):
    trees, every = [copy.tree() for copy in copies], model(*copies)
    descending = rng.random() < 0.5
    bounds = [sorted(sort_key(some_key(rng)) for _ in "ab") for _ in range(rng.choice([1, 1, 3]))]
    ranges = [(low, high + HIGHEST) for low, high in bounds]
    ordered = every[::-1] if descending else every
    within = [[row for row in ordered if low <= sort_key(row["key"]) <= high] for low, high in bounds]

    selection = Selection(ranges, descending)
    low, high = bounds[0]
    ahead = sum(sort_key(r["key"]) > high if descending else sort_key(r["key"]) < low for r in every)
    assert pages.position(trees, selection) == (len(every), ahead)

    async def row_page(after, size):
        page = fill_page_from_runs(pages.rows(trees, selection, after), size).rows
        assert page == sorted(page, reverse=descending)
        return page

    assert list(map(decode, await paged(row_page, 37))) == [row for rows in within for row in rows]

    level = rng.choice([0, 1, 2, EXACT])

    def group_key(row):
        key = row["key"]
        return None if level == 0 else key[:level] if level > 0 and isinstance(key, list) else key

    async def group_page(after, size):
        grouped = Selection(ranges, descending, group_level=level)
        return await pages.reduced(pages.groups(trees, grouped, after, size, UNICODE)[0], Collect())

    groups = map(pages.unpack_group, await paged(group_page, 3))
    assert [(decode(group.key), decode(group.partial)) for group in groups] == [
        (key, sorted(row["value"] for row in group))
        for rows in within
        for key, group in groupby(rows, group_key)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_rows_offsets_and_groups_follow_the_model(disk, seed):
    async def story():
        rng = random.Random(seed)
        copies = [Copy(disk, number) for number in range(1 + seed % 3)]
        for step in range(30):
            copy = rng.choice(copies)
            # The trees grow, then shrink to almost nothing.
            most_rows = 3 if step < 20 else 0
            for last in rng.choice([[True], [False, False, True]]):
                await copy.write(some_changes(rng, f"{copy.prefix[0]}-", most_rows), last)
                if rng.random() < 0.2:
                    copy.reopen()
            for _ in range(3):
                await check_queries(rng, copies)

    asyncio.run(story())


def test_more_trees_than_make_one_run_follow_the_model(disk):
    async def story():
        rng = random.Random(0)
        copies = [Copy(disk, number) for number in range(20)]
        for copy in copies[1:]:
            await copy.write(some_changes(rng, f"{copy.prefix[0]}-"))
        for _ in range(20):
            await check_queries(rng, copies)

    asyncio.run(story())


def test_removing_every_row_leaves_only_the_state(disk):
    async def story():
        copy, rng = Copy(disk), random.Random(1)
        for _ in range(10):
            await copy.write(some_changes(rng, ""))
        assert copy.index.state.size > 1000
        await copy.write({doc_id: [] for doc_id in copy.emitted})
        assert (copy.index.state.size, len(list(disk.keys(*EVERYTHING)))) == (0, 1)
        assert stored_signatures(disk, copy.prefix) == [SIGNATURE]
        await copy.write(some_changes(rng, ""))
        await copy.index.erase()
        assert list(disk.keys(*EVERYTHING)) == []

    asyncio.run(story())


def test_readers_see_all_of_an_update_or_none(disk):
    async def story():
        copy = Copy(disk)
        await copy.write({f"{i}": [(i, 1)] for i in range(200)})
        old, held = model(copy), copy.tree()
        update = asyncio.create_task(copy.write({f"{i}": [(-i, 2)] for i in range(200)}))
        seen = []
        while not update.done():
            seen.append(rows_of(copy.tree()))
            await asyncio.sleep(0)
        assert len(seen) > 10
        assert all(rows in (old, model(copy)) for rows in seen)
        assert (rows_of(held), rows_of(copy.tree())) == (old, model(copy))

    asyncio.run(story())


@pytest.mark.parametrize("writes", [1, 2, 5])
def test_an_update_resumes_after_a_crash_in_the_middle(disk, monkeypatch, writes):
    async def story():
        copy = Copy(disk)
        await copy.write({f"{i}": [(i, 1)] for i in range(100)})
        allowed, write = iter(range(writes)), disk.write

        async def failing(batch, sync):
            if next(allowed, None) is None:
                raise DiskError("gone")
            await write(batch, sync=sync)

        with monkeypatch.context() as patch, pytest.raises(DiskError):
            patch.setattr(disk, "write", failing)
            await copy.write({f"{i}": [(-i, 2)] for i in range(100)})
        copy.reopen()
        assert copy.index.shows(0) == (writes == 1)
        await copy.write({})
        assert rows_of(copy.tree()) == model(copy)

    asyncio.run(story())


def test_a_range_is_covered_by_logarithmically_few_entries(disk):
    async def story():
        copy = Copy(disk)
        await copy.write({f"{i}": [(i, i)] for i in range(3000)})
        rows, partials = [], []
        copy.tree().cover(sort_key(7), sort_key(2990), rows, partials)
        assert len(rows) + sum(len(decode(each)) for each in partials) == 2983
        assert len(rows) + len(partials) < 40

    asyncio.run(story())


def test_keys_larger_than_a_block_still_make_a_tree(disk):
    async def story():
        copy = Copy(disk)
        await copy.write({f"{i}": [([i, "x" * 20_000], i)] for i in range(20)})
        assert rows_of(copy.tree()) == model(copy)

    asyncio.run(story())


def test_an_index_of_another_icu_version_is_not_used(disk, monkeypatch):
    copy = Copy(disk)
    asyncio.run(copy.write({"a": [("a", 1)]}))
    monkeypatch.setattr(index_module, "ICU_VERSION", "1.0")
    copy.reopen()
    assert not copy.index.usable
    assert not copy.index.shows(0)


def test_an_index_in_an_unknown_format_is_not_used(disk):
    copy = Copy(disk)
    asyncio.run(copy.write({}))
    asyncio.run(disk.write(dict.fromkeys(disk.keys(*EVERYTHING), b"\x01"), sync=False))
    copy.reopen()
    assert not copy.index.usable
