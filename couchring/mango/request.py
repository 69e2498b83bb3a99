"""The body of a `_find` or `_explain` request."""

from typing import Any

from msgspec import Struct

from couchring.documents.audience import Viewer
from couchring.mango import options
from couchring.mango.bookmark import Bookmark, read_bookmark
from couchring.mango.fields import Path, parse_fields, parse_path
from couchring.mango.refusal import refuse
from couchring.mango.selector import Selector, parse_selector


class Find(Struct, frozen=True):
    selector: Selector
    use_index: list[str]
    bookmark: Bookmark | None
    limit: int
    skip: int
    sort: dict[str, str]
    sort_paths: tuple[Path, ...]
    fields: list[str]
    field_paths: list[Path]
    """Empty for whole documents."""
    partition: str
    """Empty for a query of the whole database."""
    r: int
    conflicts: bool
    stale: bool
    update: bool
    stable: bool
    execution_stats: bool
    allow_fallback: bool
    viewer: Viewer | None = None
    """The member who asks, where access is by document."""

    @property
    def descending(self) -> bool:
        return "desc" in self.sort.values()

    @property
    def waits_for_index(self) -> bool:
        """A stale index has keys from revisions that a member may never have been shown."""
        return (self.update and not self.stale) or self.viewer is not None


_OPTIONAL = frozenset(Find.__struct_fields__) - {"sort_paths", "field_paths", "viewer"}


def parse_find(body: dict[str, Any], default_limit: int) -> Find:
    options.check_keys(body, "selector", _OPTIONAL)
    sort = options.directions(body["sort"]) if "sort" in body else {}
    fields = body.get("fields", [])
    return Find(
        selector=parse_selector(body["selector"], text=True),
        use_index=options.index_name(body.get("use_index")),
        bookmark=read_bookmark(body.get("bookmark")),
        limit=options.count(body, "limit", default_limit),
        skip=options.count(body, "skip", 0),
        sort=sort,
        sort_paths=tuple(map(parse_path, sort)),
        fields=fields,
        field_paths=parse_fields(fields),
        partition=options.text(body, "partition", ""),
        r=options.positive(body, "r", 1),
        conflicts=options.flag(body, "conflicts", False),
        stale=_stale(body.get("stale", False)),
        update=options.flag(body, "update", True),
        stable=options.flag(body, "stable", False),
        execution_stats=options.flag(body, "execution_stats", False),
        allow_fallback=options.flag(body, "allow_fallback", True),
    )


def _stale(value: Any) -> bool:
    if value is not False and value not in ("ok", "false"):
        raise refuse("invalid_value", '`stale` must be "ok" or false, not:', value)
    return bool(value == "ok")
