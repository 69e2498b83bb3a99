"""A lead's side of an aggregate. Only the groups travel."""

from msgspec import Struct

from couchring.cluster.messages import DatabaseCall
from couchring.cluster.pages import Cursor, Held
from couchring.config.core import PAGE_ROWS
from couchring.documents.audience import Viewer
from couchring.documents.json import decode
from couchring.mango.aggregates.groups import Groups, PartialGroup
from couchring.mango.aggregates.request import Grouping
from couchring.mango.pages import DOCUMENTS, KEYS, FindPage, FindPages, IndexSource
from couchring.mango.ranges import Span
from couchring.mango.selection import SelectionSpec
from couchring.mango.text.pages import FindTextPage, TextPages, TextSource
from couchring.partition.shardmap import Database
from couchring.runtime.slices import Slices
from couchring.runtime.work import Holding
from couchring.storage.copy import ShardCopy


class AggregateScan(Struct, frozen=True, array_like=True):
    index: IndexSource | None
    ranges: list[Span]
    spec: SelectionSpec
    countable: bool
    """Only the number of matches is wanted, and everything in the ranges matches."""
    text: TextSource | None = None
    """In place of the index and its ranges."""


class PartialAggregate(Struct, array_like=True):
    groups: list[PartialGroup]
    keys: int = 0
    documents: int = 0


class AggregateCopies(DatabaseCall[PartialAggregate]):
    wire_name = "AggregateCopies"
    stoppable = True
    copies: list[int]
    force_lead: bool
    scans: list[AggregateScan]
    grouping: Grouping
    viewer: Viewer | None


async def aggregate_copies(
    pages: FindPages, texts: TextPages, db: Database, copies: list[ShardCopy], call: AggregateCopies
) -> PartialAggregate:
    groups, answer, slices = Groups(call.grouping), PartialAggregate([]), Slices()
    with Holding() as memory:
        for scan in call.scans:
            # The stored counts are of everyone's documents.
            countable = scan.countable and call.viewer is None
            count = await pages.count(copies, scan.index, scan.ranges) if countable else None
            if count is not None:
                groups.add_count(count)
                continue
            cursor, held = Cursor(call.copies, None, PAGE_ROWS, False, 0, False, False), Held()
            while True:
                if scan.text is None:
                    order = FindPage(
                        db.name, db.map_id, cursor, scan.index, scan.ranges, scan.spec, 1, call.viewer
                    )
                    page = await pages.page(db, copies, order, held)
                else:
                    search = FindTextPage(
                        db.name, db.map_id, cursor, scan.text, scan.spec, False, 1, call.viewer
                    )
                    page = await texts.page(db, copies, search, held)
                answer.keys += page.counts[KEYS]
                answer.documents += page.counts[DOCUMENTS]
                for _, row in page.rows:
                    groups.add_document(decode(row))
                    if slices.due():
                        await slices.rest()
                memory.resize(groups.size)
                if page.resume is None:
                    break
                cursor.after = page.resume
                if slices.due():
                    await slices.rest()
        for group in groups.parts():
            answer.groups.append(group)
            if slices.due():
                await slices.rest()
    return answer
