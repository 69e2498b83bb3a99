"""Analyzers cut text into the words that are indexed and searched for. Their names are Lucene's."""

import unicodedata
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import icu
import regex
from msgspec import Struct
from tantivy import Filter, TextAnalyzerBuilder, Tokenizer

from couchring.documents.json import encode
from couchring.errors import BadRequest

KEYWORD = "keyword"

Span = tuple[int, int]

_CACHED_WORDS, _LONGEST_CACHED_WORD = 20_000, 64
_WORDLIKE = regex.compile(r"[\p{L}\p{N}\p{Emoji_Presentation}]").search
_IDEOGRAPHS = r"\p{Han}\p{Hiragana}"
_CJK = _IDEOGRAPHS + r"\p{Katakana}\p{Hangul}ー"
_BY_IDEOGRAPH = regex.compile(rf"[{_IDEOGRAPHS}]|[^{_IDEOGRAPHS}]+")
_CJK_RUN = regex.compile(rf"[{_CJK}]+")
_EMAIL = r"(?<![\w.%+-])[\w.%+-]++@[\w-]++(?:\.[\w-]++)+"
_URL = r"\b(?:https?|ftp)://[^\s<>\"]*[\w/]"
_COMPANY = r"(?<!\w)\p{L}++&\p{L}+(?:['’]s\b)?"
_PRODUCT = r"(?<![\w-])(?=[\w-]*?\d)[\p{L}\d]++(?:-[\p{L}\d]++)+"
_POSSESSIVE = regex.compile(r"['’]s$")
_ACRONYM = regex.compile(r"(?:\p{L}\.)+\p{L}")
_ELISION = regex.compile(r"^(?:\p{L}|qu|\p{L}{2,4}qu|\p{L}{0,2}ll|un|gl|agl)['’]")


class Analyzer(Struct, frozen=True, array_like=True):
    name: str
    stopwords: tuple[str, ...] | None = None
    """In place of the language's own."""


class Analyzers(Struct, frozen=True, array_like=True):
    default: Analyzer
    by_field: dict[str, Analyzer] = {}

    def of(self, field: str) -> Analyzer:
        return self.by_field.get(field, self.default)


def _words(text: str) -> list[Span]:
    """By Unicode's rules, and by ICU's dictionaries for scripts that have no spaces."""
    breaker = _word_breaker()
    units = icu.UnicodeString(text)
    breaker.setText(units)
    ends = [0, *breaker]
    if len(units) != len(text):
        # ICU counts in UTF-16.
        data, offsets = text.encode("utf-16-le"), [0]
        for start, end in pairwise(ends):
            offsets.append(offsets[-1] + len(data[2 * start : 2 * end].decode("utf-16-le")))
        ends = offsets
    return [(at, end) for at, end in pairwise(ends) if text[at].isalnum() or _WORDLIKE(text, at, end)]


@cache
def _word_breaker() -> Any:
    return icu.BreakIterator.createWordInstance(icu.Locale.getRoot())


def _standard(text: str) -> list[Span]:
    """Each ideograph is a word, so that a phrase finds any run of them."""
    spans = _words(text)
    if text.isascii():
        return spans
    return [piece.span() for start, end in spans for piece in _BY_IDEOGRAPH.finditer(text, start, end)]


def _matches(pattern: str) -> Callable[[str], list[Span]]:
    find = regex.compile(pattern).finditer
    return lambda text: [each.span() for each in find(text)]


def _standard_but(pattern: Any, cut: Callable[[int, int], list[Span]]) -> Callable[[str], list[Span]]:
    def spans(text: str) -> Iterator[Span]:
        done = 0
        for start, end in [*(each.span() for each in pattern.finditer(text)), (len(text), len(text))]:
            yield from ((done + at, done + to) for at, to in _standard(text[done:start]))
            yield from cut(start, end) if end > start else ()
            done = end

    return lambda text: list(spans(text))


def _keeping(*patterns: str) -> Callable[[str], list[Span]]:
    return _standard_but(regex.compile("|".join(patterns)), lambda start, end: [(start, end)])


def _pairs(start: int, end: int) -> list[Span]:
    return [(at, min(at + 2, end)) for at in range(start, max(end - 1, start + 1))]


def _lower(word: str) -> str:
    """Letter by letter, so that the start of a word folds as the whole word does."""
    return word.replace("İ", "i").lower().replace("ς", "σ")


def _folded(word: str) -> str:
    return _ascii_folder()(_lower(word))


@cache
def _ascii_folder() -> Callable[[str], str]:
    analyze = TextAnalyzerBuilder(Tokenizer.raw()).filter(Filter.ascii_fold()).build().analyze
    return lambda word: "".join(analyze(word))


def _classic(word: str) -> str:
    return word.replace(".", "") if _ACRONYM.fullmatch(word) else _POSSESSIVE.sub("", word)


class _Recipe(NamedTuple):
    spans: Callable[[str], list[Span]] = _standard
    fold: Callable[[str], str] = _lower
    trim: Callable[[str], str] = str
    stopwords: str = ""
    stemmer: str = ""


_STEMMED = "danish dutch finnish german hungarian norwegian portuguese russian spanish swedish"
_LETTERS = _matches(r"\p{L}[\p{L}\p{M}]*")
_RECIPES = {
    "standard": _Recipe(),
    "standard_with_stopwords": _Recipe(stopwords="english"),
    KEYWORD: _Recipe(lambda text: [(0, len(text))], str),
    "whitespace": _Recipe(_matches(r"\S+"), str),
    "simple": _Recipe(_LETTERS),
    "simple_asciifolding": _Recipe(_LETTERS, _folded),
    "classic": _Recipe(_keeping(_EMAIL, _COMPANY, _PRODUCT), trim=_classic, stopwords="english"),
    "email": _Recipe(_keeping(_URL, _EMAIL), stopwords="english"),
    "cjk": _Recipe(
        _standard_but(_CJK_RUN, _pairs),
        lambda word: _lower(unicodedata.normalize("NFKC", word)),
        stopwords="english",
    ),
    **dict.fromkeys(("chinese", "japanese", "thai"), _Recipe(_words)),
    "english": _Recipe(trim=lambda word: _POSSESSIVE.sub("", word), stopwords="english", stemmer="english"),
    **{
        name: _Recipe(trim=lambda word: _ELISION.sub("", word), stopwords=name, stemmer=name)
        for name in ("french", "italian")
    },
    **{name: _Recipe(stopwords=name, stemmer=name) for name in _STEMMED.split()},
    **{name: _Recipe(stemmer=name) for name in ("arabic", "greek", "romanian")},
    "turkish": _Recipe(
        fold=lambda word: _lower(word.replace("I", "ı")),
        trim=lambda word: word.replace("’", "'").partition("'")[0],
        stemmer="turkish",
    ),
}


def named_analyzer(name: object, stopwords: object = None) -> Analyzer:
    if not isinstance(name, str) or name not in _RECIPES:
        shown = name if isinstance(name, str) else encode(name).decode()
        raise BadRequest(
            f"The analyzer `{shown[:100]}` is not available. These are: {', '.join(sorted(_RECIPES))}."
        )
    if stopwords is None:
        return Analyzer(name)
    if not isinstance(stopwords, list) or not all(isinstance(each, str) for each in stopwords):
        raise BadRequest("The `stopwords` of an analyzer must be an array of strings.")
    return Analyzer(name, tuple(stopwords))


class Analysis:
    """An analyzer at work."""

    def __init__(self, analyzer: Analyzer) -> None:
        recipe = _RECIPES[analyzer.name]
        self.spans, self.fold = recipe.spans, recipe.fold
        builder = TextAnalyzerBuilder(Tokenizer.raw())
        if analyzer.stopwords is not None:
            builder = builder.filter(Filter.custom_stopword([*map(recipe.fold, analyzer.stopwords)]))
        elif recipe.stopwords:
            builder = builder.filter(Filter.stopword(recipe.stopwords))
        if recipe.stemmer:
            builder = builder.filter(Filter.stemmer(recipe.stemmer))
        analyze = builder.build().analyze
        self._term: Callable[[str], str] = lambda word: "".join(analyze(recipe.trim(recipe.fold(word))))
        self._cached_term = lru_cache(_CACHED_WORDS)(self._term)

    def terms(self, text: str) -> list[str]:
        """One for each position."""
        return self.terms_at(text, self.spans(text))

    def terms_at(self, text: str, spans: list[Span]) -> list[str]:
        """What is indexed for each of these words. It is empty for a stop word."""
        short, long = self._cached_term, self._term
        return [(long if end - at > _LONGEST_CACHED_WORD else short)(text[at:end]) for at, end in spans]


analysis_of = lru_cache(maxsize=32)(Analysis)


def analyze(name: str, stopwords: tuple[str, ...] | None, text: str) -> bytes:
    """The tokens as JSON. This runs in a worker."""
    return encode([term for term in analysis_of(Analyzer(name, stopwords)).terms(text) if term])
