"""What a coordinator tells the leads about one scan of a Mango plan."""

import re

from couchring.documents.drafts import check_partition
from couchring.documents.json import encode
from couchring.errors import QueryParseError
from couchring.mango.index import ALL_DOCS, MangoIndex
from couchring.mango.pages import IndexSource
from couchring.mango.planner import Scan, covers
from couchring.mango.ranges import ranges_suffice
from couchring.mango.request import Find
from couchring.mango.selection import SelectionSpec
from couchring.mango.selector import texts_in, to_json
from couchring.mango.text.query import with_marks
from couchring.partition.shardmap import Database
from couchring.query.find_indexes import Located
from couchring.runtime.work import current_work

_CONFLICTS = re.compile(rb'"_(deleted_)?conflicts[".]')
"""An index that reads these fields knows of revisions that a member may not see."""


def check_scope(db: Database, find: Find) -> None:
    if find.partition:
        check_partition(find.partition)
        if not db.partitioned:
            raise QueryParseError("`partition` parameter is not supported on this db")


def for_viewer(find: Find, located: Located) -> Located:
    """A member's own documents are listed already, while an index has everyone's."""
    if find.viewer is None:
        return located
    if find.allow_fallback and not (find.sort or find.use_index or texts_in(find.selector)):
        return {}
    return {index: place for index, place in located.items() if not _CONFLICTS.search(encode(index.source))}


def selection_of(scan: Scan, find: Find) -> SelectionSpec:
    earlier = b"" if scan.earlier is None else encode(to_json(scan.earlier))
    selector = scan.selector if scan.search is None else with_marks(scan.selector)
    return SelectionSpec(encode(to_json(selector)), earlier, find.field_paths, find.conflicts)


def note_index(index: MangoIndex) -> None:
    """As that of the current request."""
    if work := current_work.get():
        work.index = "_all_docs" if index is ALL_DOCS else f"{index.design_id}/{index.name}"


def source_of(scan: Scan, find: Find, located: Located) -> IndexSource | None:
    """None for a scan by id."""
    index = scan.index
    note_index(index)
    if index is ALL_DOCS:
        return None
    definition, view = located[index]
    columns = index.columns if covers(index, find, find.selector) else None
    exact = ranges_suffice(scan.selector, index)
    return IndexSource(index.design_id, definition, view, find.waits_for_index, columns, exact)
