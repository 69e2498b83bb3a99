"""Marking the words of a hit that a query asked for."""

import html
from collections.abc import Callable, Iterator
from itertools import groupby

import regex

from couchring.search import tree
from couchring.search.analyzers import Analyzer, Analyzers, Span, analysis_of
from couchring.search.engine.compiler import fold_pattern, terms_in
from couchring.search.fields import Indexed, SearchField
from couchring.search.request import Highlighting


class Highlighter:
    def __init__(self, query: tree.QueryTree, analyzers: Analyzers, style: Highlighting) -> None:
        self._analyzers, self._style = analyzers, style
        self._leaves = list(tree.wanted_leaves(query))
        # Between tags, a document's text must not be taken for markup.
        self._escape: Callable[[str], str] = (
            (lambda text: html.escape(text, quote=False)) if "<" in style.before else str
        )

    def fragments(self, fields: list[SearchField]) -> dict[str, list[str]]:
        found: dict[str, list[tuple[int, str]]] = {name: [] for name in self._style.fields}
        for field in fields:
            if field.name in found and isinstance(field.value, str):
                found[field.name] += self._marked(field.value, self._matches(field, field.value))
        return {
            name: [text for _, text in sorted(marked, key=lambda each: -each[0])[: self._style.fragments]]
            for name, marked in found.items()
        }

    def _matches(self, field: SearchField, text: str) -> list[Span]:
        analyzer = Analyzer("keyword") if field.indexed is Indexed.EXACT else self._analyzers.of(field.name)
        analysis = analysis_of(analyzer)
        spans = analysis.spans(text)
        terms = analysis.terms_at(text, spans)
        places: dict[str, list[int]] = {}
        for at, term in enumerate(terms):
            places.setdefault(term, []).append(at)
        places.pop("", None)
        matched: set[int] = set()
        for leaf in self._leaves:
            if (
                isinstance(leaf, tree.TextQuery | tree.RegexQuery | tree.FuzzyQuery)
                and leaf.field == field.name
            ):
                matched.update(_positions(leaf, analyzer, terms, places))
        return [spans[at] for at in sorted(matched)]

    def _marked(self, text: str, matches: list[Span]) -> Iterator[tuple[int, str]]:
        """Each fragment that has a match, with how many."""
        style, size, done = self._style, self._style.size or len(text) + 1, 0
        for number, group in groupby(matches, lambda span: span[0] // size):
            spans = list(group)
            pieces: list[str] = []
            done = max(done, min(_word_end(text, number * size), spans[0][0]))
            for start, end in spans:
                start = max(start, done)
                pieces += (
                    self._escape(text[done:start]),
                    style.before,
                    self._escape(text[start:end]),
                    style.after,
                )
                done = end
            end = max(done, _word_end(text, (number + 1) * size))
            yield len(spans), "".join(pieces) + self._escape(text[done:end])


def _word_end(text: str, at: int) -> int:
    """The first place from `at` on that is not inside a word."""
    while 0 < at < len(text) and text[at - 1 : at + 1].isalnum() and text[at] < "\u0e00":
        at += 1
    return at


def _positions(
    leaf: tree.TextQuery | tree.RegexQuery | tree.FuzzyQuery,
    analyzer: Analyzer,
    terms: list[str],
    places: dict[str, list[int]],
) -> list[int]:
    if isinstance(leaf, tree.RegexQuery):
        matches = regex.compile(fold_pattern(analyzer, leaf.pattern), regex.DOTALL).fullmatch
        words = [term for term in places if matches(term)]
    elif isinstance(leaf, tree.FuzzyQuery):
        wanted = analysis_of(analyzer).fold(leaf.text)
        words = [term for term in places if _is_near(term, wanted, leaf.edits)]
    else:
        phrase = terms_in(analyzer, leaf.text)
        if leaf.slop == 0 and phrase:
            starts = [at - phrase[0][0] for at in places.get(phrase[0][1], ())]
            whole = [s for s in starts if all(terms[s + at : s + at + 1] == [term] for at, term in phrase)]
            return [start + at for start in whole for at, _ in phrase]
        words = [term for _, term in phrase]
    return [at for word in words for at in places.get(word, ())]


def _is_near(one: str, other: str, edits: int) -> bool:
    """An edit adds, drops or changes a character, or swaps two neighbours."""
    if one == other or not edits or abs(len(one) - len(other)) > edits:
        return one == other
    same = next(
        (at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other))
    )
    one, other = one[same:], other[same:]
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[:2][::-1]:
        rests.append((one[2:], other[2:]))
    return any(_is_near(a, b, edits - 1) for a, b in rests)
