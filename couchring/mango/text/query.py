"""A `_find` as a search: what is looked for, in which order, and what is left for the selector."""

from collections.abc import Callable

from couchring.errors import BadRequest
from couchring.mango.fields import ID, Path, parse_path
from couchring.mango.request import Find
from couchring.mango.selection import MARKS
from couchring.mango.selector import TEXT, And, Condition, Or, Selector, conditions, conjuncts, texts_in
from couchring.mango.text.candidates import candidates, words_query
from couchring.mango.text.definition import TextDefinition
from couchring.mango.text.entries import is_indexed, loose_field, sort_field
from couchring.search import fields
from couchring.search.order import RELEVANCE, SortBy
from couchring.search.request import SearchQuery

_SORT_TYPES = (":string", ":number")


def can_sort(find: Find, index: TextDefinition) -> bool:
    paths = map(_sort_path, find.sort)
    return all(path == ID or (is_indexed(path) and index.holds(loose_field(path))) for path in paths)


def search_for(find: Find, index: TextDefinition) -> SearchQuery:
    """With no `sort`, the best hits for `$text` come first, and then it goes by id."""
    sorts = tuple(_sort_by(name, find) for name in find.sort)
    return SearchQuery(
        candidates(find.selector, index),
        sorts=sorts or (RELEVANCE if texts_in(find.selector) else ()),
        shown=(),
        marks=tuple(map(words_query, texts_in(_unsettled(find.selector)))),
    )


def with_marks(selector: Selector) -> Selector:
    """For the hits of `search_for`. Where one may lack the words of a `$text`, its marks tell."""
    rest = _unsettled(selector)
    numbers = {text: number for number, text in enumerate(texts_in(rest))}

    def marked(words: Condition) -> Selector:
        return Condition(MARKS, (MARKS,), "$nin" if words.negated else "$in", [numbers[words.argument]])

    return _replacing_text(rest, marked)


def without_text(selector: Selector) -> Selector:
    """For a document that the index has vouched for."""
    return _replacing_text(selector, lambda _: And([]))


def _unsettled(selector: Selector) -> Selector:
    return And([part for part in conjuncts(selector) if not _is_text(part)])


def _is_text(selector: Selector) -> bool:
    return isinstance(selector, Condition) and selector.operator == TEXT


def _replacing_text(selector: Selector, change: Callable[[Condition], Selector]) -> Selector:
    if isinstance(selector, And | Or):
        return type(selector)([_replacing_text(part, change) for part in selector.parts])
    return change(selector) if isinstance(selector, Condition) and _is_text(selector) else selector


def _sort_path(name: str) -> Path:
    return parse_path(name.rpartition(":")[0] if name.endswith(_SORT_TYPES) else name)


def _sort_by(name: str, find: Find) -> SortBy:
    path = _sort_path(name)
    if path == ID:
        return SortBy(fields.ID, find.descending)
    compared = [type(each.argument) for each in conditions(find.selector) if each.path == path]
    if not name.endswith(_SORT_TYPES) and (str in compared) == (int in compared or float in compared):
        raise BadRequest(
            f"The selector does not say what type `{name[:200]}` has. Sort by `{name[:200]}:number` or "
            f"`{name[:200]}:string`.",
            error="text_sort_error",
        )
    return SortBy(sort_field(path), find.descending)
