"""What a selector demands of a document's fields, which decides the indexes that can serve it."""

from msgspec import Struct

from couchring.mango.fields import ID, REV, Path
from couchring.mango.index import ALL_DOCS, MangoIndex
from couchring.mango.ranges import BOUNDING, matches_nothing
from couchring.mango.selector import And, Condition, Or, Selector


class Demands(Struct):
    present: set[Path]
    """The fields that every match has."""
    bounded: set[Path]
    """The fields whose values lie in known spans."""
    indexable: set[Path]
    """The fields that CouchDB's planner counts: it does not look into `$in` and `$or`."""
    constant: set[Path]
    impossible: bool = False
    """Nothing matches, so that no index can leave a match out."""

    def add(self, other: "Demands") -> None:
        self.present |= other.present
        self.bounded |= other.bounded
        self.indexable |= other.indexable
        self.constant |= other.constant
        self.impossible |= other.impossible

    def objection(self, index: MangoIndex, sort: tuple[Path, ...]) -> str | None:
        """Why the index cannot serve the query, in the words of `_explain`."""
        if index is ALL_DOCS:
            complete = not sort or ID in self.indexable or ID in self.bounded
        elif not index.columns:
            complete = False  # It has no key to find a document by.
        else:
            # An index leaves out documents that lack one of its fields. A sort asks for that.
            complete = self.impossible or all(
                path in self.present or path in sort or path in (ID, REV) for path in index.columns
            )
        if not complete:
            return "field_mismatch"
        return None if not sort or self._sorts(index.columns, sort) else "sort_order_mismatch"

    def _sorts(self, columns: tuple[Path, ...], sort: tuple[Path, ...]) -> bool:
        for position, path in enumerate(columns):
            if path == sort[0] or path not in self.constant:
                return columns[position : position + len(sort)] == sort
        return False

    def rank(self, index: MangoIndex) -> tuple[int, int, int, str, str]:
        """Lower is better. Without `$in` and `$or` this is CouchDB's order."""
        return (
            -leading(index, self.indexable, self.bounded),
            -leading(index, self.indexable),
            len(index.columns),
            index.design_id,
            index.name,
        )


def leading(index: MangoIndex, *among: set[Path]) -> int:
    """How many of the index's columns, from the first on, are among those fields."""
    for position, path in enumerate(index.columns):
        if not any(path in fields for fields in among):
            return position
    return len(index.columns)


def demands_of(selector: Selector) -> Demands:
    demands = Demands(set(), set(), set(), set())
    _gather(selector, demands)
    return demands


def _gather(selector: Selector, demands: Demands) -> None:
    if isinstance(selector, Condition):
        _gather_condition(selector, demands)
    elif isinstance(selector, And):
        for part in selector.parts:
            _gather(part, demands)
    elif isinstance(selector, Or) and selector.parts:
        possible = [each for each in map(demands_of, selector.parts) if not each.impossible]
        if possible:
            demands.present |= set.intersection(*(each.present for each in possible))
            demands.bounded |= set.intersection(*(each.bounded for each in possible))
        else:
            demands.impossible = True


def _gather_condition(condition: Condition, demands: Demands) -> None:
    path, operator = condition.path, condition.operator
    if operator != "$exists" or condition.argument:
        demands.present.add(path)
    if condition.negated:
        return
    if operator in BOUNDING or operator == "$in":
        demands.bounded.add(path)
    if operator in BOUNDING or operator == "$exists":
        demands.indexable.add(path)
    if operator == "$eq":
        demands.constant.add(path)
    demands.impossible |= matches_nothing(condition)
