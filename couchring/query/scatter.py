"""Reading a sorted result from the leads of all shards: one message to each node, merged lazily.

A node is asked for its next page only when the reader has used up its last. If a node fails or the shard map
changes, the scan starts again after the last key that it gave out.
"""

import asyncio
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Awaitable, Callable
from itertools import chain
from operator import itemgetter
from typing import TypeVar

from cachetools import TTLCache

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.pages import Cursor, Held, Page, PageCall, Row
from couchring.config.core import PAGE_ROWS
from couchring.mango.pages import KEYS
from couchring.partition.shardmap import Database
from couchring.quorum.leads import RETRYABLE, Attempts, Leads
from couchring.runtime.environment import Environment
from couchring.runtime.fetches import PacedFetch
from couchring.runtime.slices import give_way, take_turn, turn_for
from couchring.runtime.work import Holding, current_work
from couchring.storage.copy import ShardCopy

P = TypeVar("P", bound=PageCall)

HELD_SECONDS = 60.0
MAX_HELD = 512
"""Scans whose snapshots a node keeps between pages. One that loses its own goes on from a newer one."""

_ROW_BYTES = 120
"""What Python adds to a row: a tuple and two headers."""

_key = itemgetter(0)


class _Stream:
    """What one node has sent and the reader has not had yet."""

    __slots__ = ("copies", "ended", "node", "resume", "rows")

    def __init__(self, node: str, copies: list[int], after: bytes | None) -> None:
        self.node, self.copies, self.resume = node, copies, after
        self.rows: list[Row] = []
        self.ended = False

    def take_through(self, bound: bytes | None, reverse: bool) -> list[Row]:
        rows = self.rows
        if bound is None:
            count = len(rows)
        elif reverse:
            count = bisect_left(rows, True, key=lambda row: row[0] < bound)
        else:
            count = bisect_right(rows, bound, key=_key)
        self.rows = rows[count:]
        return rows[:count]


class Scatter:
    def __init__(self, env: Environment, catalog: Catalog, copies: LocalCopies, leads: Leads) -> None:
        self._catalog, self._copies, self._leads = catalog, copies, leads
        self._held: TTLCache[tuple[str, int, int], Held] = TTLCache(
            MAX_HELD, HELD_SECONDS, lambda: asyncio.get_running_loop().time()
        )
        self._last_scan = env.random.getrandbits(60)
        self._sweep: asyncio.TimerHandle | None = None

    def serve(
        self, kind: type[P], pager: Callable[[Database, list[ShardCopy], P, Held], Awaitable[Page]]
    ) -> None:
        """`pager` makes one page from copies that this node leads. It may take as long as it needs."""

        async def answer(db: Database, call: P, sender: str) -> Page:
            cursor = call.cursor
            await give_way()
            copies = await self._leads.claim(db, cursor.copies, cursor.force_lead)
            name = sender, cursor.scan, cursor.copies[0]
            kept = None if cursor.after is None else self._held.pop(name, None)
            held = kept or Held()
            page = await pager(db, copies, call, held)
            # A copy that was dropped meanwhile may have been read half erased.
            self._copies.check(db)
            if page.resume is not None and not (cursor.last and len(page.rows) >= cursor.limit):
                self._keep(name, held)
            await turn_for(len(page.rows[-1][1]) if page.rows else 0)
            return page

        self._copies.serve(kind, answer)

    async def pages(
        self,
        db: Database,
        make: Callable[[Database, Cursor], PageCall],
        *,
        limit: int | None = None,
        reverse: bool = False,
        after: bytes | None = None,
        at: int | None = None,
    ) -> AsyncIterator[Page]:
        """Merged pages, until they hold `limit` rows or more. `at` confines the scan to the shard of a hash.

        There is always a first page, with the sums of the nodes' totals and offsets; a page may have no
        rows. Rows with equal keys from several nodes are in the same page. `resume` is None on the last page
        unless the limit ended the scan.
        """
        attempts, left = Attempts(self._catalog), limit
        streams: list[_Stream] = []
        scan = 0
        while True:
            if not streams:
                grouped = self._leads.by_node(db.shards if at is None else [db.shard_at(at)])
                streams = [_Stream(node, copies, after) for node, copies in grouped.items()]
                scan = self._last_scan = self._last_scan + 1
            size = PAGE_ROWS if left is None else min(left, PAGE_ROWS)
            hungry, calls = [], []
            examined = last_rows = 0
            try:
                for s in streams:
                    if not s.rows and not s.ended:
                        cursor = Cursor(
                            s.copies, s.resume, size, reverse, scan, size == left, attempts.force_lead
                        )
                        hungry.append(s)
                        calls.append((s.node, make(db, cursor)))
                async with PacedFetch(calls[0][1].queue if calls else None) as fetch:
                    answers = await self._leads.call_each(calls)
                    for each in answers:
                        examined += each.counts.get(KEYS, len(each.rows))
                        # A row that is larger than a page ends its page.
                        last_rows += len(each.rows[-1][1]) if each.rows else 0
                    await fetch.brought(last_rows)
            except RETRYABLE as error:
                db, streams = await attempts.again(db, error), []
                continue
            if work := current_work.get():
                work.rows_examined += examined
            page = _merge(streams, hungry, answers, reverse)
            with Holding() as held:
                held.resize(_size(page, streams))
                yield page
            left = None if left is None else left - len(page.rows)
            if page.resume is None or (left is not None and left <= 0):
                return
            after, attempts = page.resume, Attempts(self._catalog)
            await take_turn()

    def _keep(self, name: tuple[str, int, int], held: Held) -> None:
        self._held[name] = held
        if self._sweep is None:
            self._sweep = asyncio.get_running_loop().call_later(HELD_SECONDS, self._release_idle)

    def _release_idle(self) -> None:
        loop = asyncio.get_running_loop()
        self._held.expire()
        self._sweep = loop.call_later(HELD_SECONDS, self._release_idle) if self._held else None


def _size(page: Page, streams: list[_Stream]) -> int:
    rows = page.rows.copy()
    for stream in streams:
        rows += stream.rows
    return sum(map(len, chain.from_iterable(rows))) + _ROW_BYTES * len(rows)


def _merge(streams: list[_Stream], asked: list[_Stream], answers: list[Page], reverse: bool) -> Page:
    """The rows that no node can still have anything before."""
    if len(streams) == 1:
        streams[0].resume = answers[0].resume
        return answers[0]
    page = Page([], seqs=[])
    for stream, answer in zip(asked, answers, strict=True):
        stream.rows, stream.resume, stream.ended = answer.rows, answer.resume, answer.resume is None
        page.total += answer.total
        page.offset += answer.offset
        page.seqs += answer.seqs
        for name, count in answer.counts.items():
            page.counts[name] = page.counts.get(name, 0) + count
    open_ends = [stream.resume for stream in streams if stream.resume is not None]
    page.resume = (max if reverse else min)(open_ends, default=None)
    for stream in streams:
        page.rows += stream.take_through(page.resume, reverse)
    page.rows.sort(key=_key, reverse=reverse)
    return page


async def window(pages: AsyncIterator[Page], skip: int, limit: int | None) -> AsyncIterator[Page]:
    """The same pages without the first `skip` rows, and with no more than `limit` after them."""
    async for page in pages:
        rows = page.rows
        page.rows = rows[skip : None if limit is None else skip + limit]
        skip = max(0, skip - len(rows))
        limit = None if limit is None else limit - len(page.rows)
        yield page
