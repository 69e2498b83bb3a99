"""From a query tree to tantivy's query for one copy.

Every clause scores a whole number of points. So a sum is the same in whatever order tantivy adds it up.
"""

from functools import lru_cache
from os.path import commonprefix

from tantivy import Occur, Query, Searcher

from couchring.config.search import MAX_CLAUSES, MAX_RANGE_WORDS
from couchring.errors import BadRequest
from couchring.search import tree
from couchring.search.analyzers import Analyzer, Analyzers, analysis_of
from couchring.search.engine import schema
from couchring.search.engine.schema import MAX_IMPACT, SCHEMA, between, column_of, prefix_of
from couchring.search.order import MISSING, STRING, part_of
from couchring.search.request import PLAIN_WEIGHT
from couchring.search.tree import QueryTree, TextQuery

POINTS = PLAIN_WEIGHT * MAX_IMPACT
"""Make a score of 1."""

_MOST_POINTS = 1 << 20
"""For one clause, whatever its boost: tantivy's floats hold whole numbers only up to 2**24."""

_NOTHING = Query.empty_query()


def all_of(query: Query, filters: list[Query]) -> Query:
    """With the score of the first."""
    if not filters:
        return query
    unscored = [(Occur.Must, Query.const_score_query(each, 0)) for each in filters]
    return Query.boolean_query([(Occur.Must, query), *unscored])


def any_of(queries: list[Query]) -> Query:
    return (
        queries[0] if len(queries) == 1 else Query.boolean_query([(Occur.Should, each) for each in queries])
    )


def sorting_at(field: str, part: str) -> Query:
    if part == MISSING:
        return Query.all_query().and_must_not_match(Query.exists_query(column_of(field)))
    return between(column_of(field), part, part)


class Compiler:
    def __init__(self, searcher: Searcher, analyzers: Analyzers, weights: dict[TextQuery, int]) -> None:
        self._searcher, self._analyzers, self._weights = searcher, analyzers, weights
        self._words = 0

    def compile(self, query: QueryTree, boost: float = 1) -> Query:
        match query:
            case tree.BoostQuery():
                return self.compile(query.query, min(boost * query.factor, _MOST_POINTS))
            case tree.BooleanQuery():
                return self._boolean(query, boost)
            case TextQuery():
                return self._text(query, boost * self._weights.get(query, PLAIN_WEIGHT))
            case tree.FuzzyQuery():
                # The word itself ranks above its neighbours.
                near = _scoring(self._matching(query), boost * POINTS / 2)
                itself = self._text(TextQuery(query.field, query.text, slop=0), boost * PLAIN_WEIGHT / 2)
                return Query.boolean_query([(Occur.Must, near), (Occur.Should, itself)])
        return _scoring(self._matching(query), boost * POINTS)

    def _boolean(self, query: tree.BooleanQuery, boost: float) -> Query:
        # Text that is all stop words is in no document, so requiring it would find nothing.
        must = [(Occur.Should if self._has_no_words(each) else Occur.Must, each) for each in query.must]
        should = [(Occur.Should, each) for each in query.should]
        must_not = [(Occur.MustNot, each) for each in query.must_not]
        clauses = [(occur, self.compile(each, boost)) for occur, each in must + should + must_not]
        return Query.boolean_query(clauses) if must or should else _NOTHING

    def _has_no_words(self, query: QueryTree) -> bool:
        match query:
            case tree.BoostQuery():
                return self._has_no_words(query.query)
            case tree.BooleanQuery():
                clauses = (*query.must, *query.should)
                return bool(clauses) and not query.must_not and all(map(self._has_no_words, clauses))
            case TextQuery():
                return query.number is None and not terms_in(self._analyzers.of(query.field), query.text)
        return False

    def _text(self, query: TextQuery, weight: float) -> Query:
        prefix, terms = prefix_of(query.field), terms_in(self._analyzers.of(query.field), query.text)
        self._words += len(terms)
        if self._words > MAX_CLAUSES:
            raise BadRequest(f"A query can have at most {MAX_CLAUSES} words.")
        values: list[str | float] = [query.text] if query.number is None else [query.text, query.number]
        # CouchDB analyzes the query of an exact field too, so `Open` finds `open`.
        values += [terms[0][1]] if len(terms) == 1 else []
        exact = [prefix + part_of(each) for each in dict.fromkeys(values)]
        exact = [each for each in exact if self._searcher.doc_freq(schema.VALUES, each)]
        found = (
            [_scoring(any_of([_term(schema.VALUES, each) for each in exact]), weight * MAX_IMPACT)]
            if exact
            else []
        )
        words = [
            _scoring(_term(schema.IMPACTS, each), weight * int(level))
            for term in dict.fromkeys(term for _, term in terms)
            for each, _ in self._searcher.terms_with_prefix(
                schema.IMPACTS, prefix + term + schema.IMPACT_MARK
            )
            if (level := each[len(prefix + term) + 1 :]).isdecimal()
        ]
        if words and query.slop is not None and len(terms) > 1:
            phrase = Query.phrase_query(
                SCHEMA, schema.WORDS, [(at, prefix + term) for at, term in terms], query.slop
            )
            words = [all_of(any_of(words), [phrase])]
        return any_of(found + words) if found or words else _NOTHING

    def _matching(self, query: QueryTree) -> Query:
        if isinstance(query, tree.AllQuery):
            return Query.all_query()
        assert not isinstance(query, tree.BoostQuery | tree.BooleanQuery | TextQuery)
        prefix, fold = prefix_of(query.field), analysis_of(self._analyzers.of(query.field)).fold
        match query:
            case tree.ValueQuery():
                part = part_of(query.value)
                return any_of([_term(schema.VALUES, prefix + tag + part) for tag in ("", schema.FACET)])
            case tree.ValueSetQuery():
                terms = [prefix + part_of(each) for each in query.values]
                return Query.term_set_query(SCHEMA, schema.VALUES, terms) if terms else _NOTHING
            case tree.SortValueQuery():
                return sorting_at(query.field, query.part)
            case tree.ExistsQuery():
                return Query.exists_query(column_of(query.field))
            case tree.NumberRange():
                low, high = prefix + part_of(query.low), prefix + part_of(query.high)
                return between(schema.VALUES, low, high, query.include_low, query.include_high)
            case tree.TextRange():
                return any_of([_strings_between(query), self._words_between(query)])
            case tree.RegexQuery():
                folded = fold_pattern(self._analyzers.of(query.field), query.pattern)
                return any_of(
                    [_regex(schema.STRINGS, prefix, query.pattern), _regex(schema.WORDS, prefix, folded)]
                )
            case tree.FuzzyQuery():
                near = (schema.STRINGS, query.text), (schema.WORDS, fold(query.text))
                return any_of(
                    [Query.fuzzy_term_query(SCHEMA, at, prefix + text, query.edits) for at, text in near]
                )

    def _words_between(self, query: tree.TextRange) -> Query:
        prefix, fold = prefix_of(query.field), analysis_of(self._analyzers.of(query.field)).fold
        low, high = fold(query.low or ""), None if query.high is None else fold(query.high)
        shared = prefix + commonprefix([low, high or ""])  # noqa: RUF071
        candidates = self._searcher.terms_with_prefix(schema.WORDS, shared, limit=MAX_RANGE_WORDS + 1)
        if len(candidates) > MAX_RANGE_WORDS:
            raise BadRequest(
                f"A range over the analyzed field `{query.field}` has to look at more than {MAX_RANGE_WORDS} "
                "words. Narrow it, or index the field as an exact string."
            )
        within = [
            term
            for term, _ in candidates
            if ((word := term[len(prefix) :]) > low or (word == low and query.include_low))
            and (high is None or word < high or (word == high and query.include_high))
        ]
        return Query.term_set_query(SCHEMA, schema.WORDS, within) if within else _NOTHING


@lru_cache(maxsize=MAX_CLAUSES)
def terms_in(analyzer: Analyzer, text: str) -> list[tuple[int, str]]:
    """With their positions. Each copy asks for the same."""
    return [(at, term) for at, term in enumerate(analysis_of(analyzer).terms(text)) if term]


def fold_pattern(analyzer: Analyzer, pattern: str) -> str:
    """The letter after a backslash stays: `\\D` is not `\\d`."""
    fold = analysis_of(analyzer).fold
    first, *rest = pattern.split("\\")
    return "\\".join([fold(first), *(each[:1] + fold(each[1:]) for each in rest)])


def _strings_between(query: tree.TextRange) -> Query:
    prefix = prefix_of(query.field)
    low = STRING if query.low is None else part_of(query.low)
    high = STRING + "z" if query.high is None else part_of(query.high)
    return between(
        schema.VALUES, prefix + low, prefix + high, query.include_low or query.low is None, query.include_high
    )


@lru_cache(maxsize=64)
def _regex(where: str, prefix: str, pattern: str) -> Query:
    try:
        return Query.regex_query(SCHEMA, where, f"{prefix}(?s:{pattern})")
    except ValueError as error:
        problem = (
            "expands too far"
            if "size limit" in str(error)
            else "is not a regular expression that can be used"
        )
        raise BadRequest(f"The pattern `{pattern[:100]}` {problem}.") from None


def _term(where: str, term: str) -> Query:
    return Query.term_query(SCHEMA, where, term, "basic")


def _scoring(query: Query, points: float) -> Query:
    return Query.const_score_query(query, min(round(points), _MOST_POINTS))
