"""Lucene's classic query syntax."""

import re
from typing import NamedTuple, NoReturn

import icu
from msgspec import Struct, msgpack

from couchring.config.search import MAX_CLAUSES, MAX_PATTERNS, MAX_QUERY_CHARACTERS, MAX_QUERY_DEPTH
from couchring.errors import BadRequest
from couchring.search.tree import (
    AllQuery,
    BooleanQuery,
    BoostQuery,
    ExistsQuery,
    FuzzyQuery,
    NumberRange,
    QueryTree,
    RegexQuery,
    TextQuery,
    TextRange,
)

_ORDINARY = r"""[^\s+\-!():^\[\]"{}~\\/]"""
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_TOKEN = re.compile(
    rf"""(?P<word>(?:{_ORDINARY}|\\.)(?:{_ORDINARY}|\\.|[+-])*+)|(?P<quoted>{_QUOTED})"""
    r"|(?P<regex>/(?:[^/\\]|\\.)*+/)|(?P<bare>[+\-!](?=\s))|(?P<sign>[+\-!():^~\[{])",
    re.DOTALL,
)
_BOUND = rf"({_QUOTED}|[^\s\]}}]++)"
_RANGE = re.compile(rf"\s*+{_BOUND}\s++(?:TO\s++)?+{_BOUND}\s*+([\]}}])", re.DOTALL)
_SPACE = re.compile(r"\s*")
_AMOUNT = re.compile(r"[0-9]{1,9}(?:\.[0-9]+)?")
_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?|Infinity)")
_PIECE = re.compile(r"\\u([0-9a-fA-F]{4})|\\(.)|([*?])|([^\\*?]+)", re.DOTALL)
_REGEX_PIECE = re.compile(r'\\.|\[(?:[^\]\\]|\\.)*+\]|"[^"]*+"|.', re.DOTALL)
_SPECIAL = re.compile(r"[\\.+*?()|\[\]{}^$]")
_OPERATORS = {"AND": "AND", "&&": "AND", "OR": "OR", "||": "OR", "NOT": "!"}
_MOST_EDITS = 2


class Syntax(Struct, frozen=True, array_like=True):
    """What differs between the ways to ask."""

    default_field: str = "default"
    locale: str = ""
    """How numbers are written, if not as in JSON."""
    numbers_are_text: bool = True
    """Whether a range between two numbers also matches strings."""


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def parse_lucene(text: str, syntax: Syntax) -> QueryTree:
    if len(text) > MAX_QUERY_CHARACTERS:
        raise BadRequest(f"A query can have at most {MAX_QUERY_CHARACTERS} characters.")
    return _Parser(text, syntax).whole()


def parse_packed(text: str, syntax: bytes) -> bytes:
    """The same, for a worker."""
    return msgpack.encode(parse_lucene(text, msgpack.decode(syntax, type=Syntax)))


def literal_pattern(text: str) -> str:
    """For a `RegexQuery`."""
    return _SPECIAL.sub(r"\\\g<0>", text)


class _Parser:
    def __init__(self, text: str, syntax: Syntax) -> None:
        self._text, self._syntax = text, syntax
        self._clauses = self._patterns = 0
        self._separators: dict[int, str] = {}
        if syntax.locale:
            symbols = icu.DecimalFormatSymbols(icu.Locale(syntax.locale.replace("-", "_")))
            self._separators = {
                ord(symbols.getSymbol(symbols.kGroupingSeparatorSymbol)[0]): "",
                ord(symbols.getSymbol(symbols.kDecimalSeparatorSymbol)[0]): ".",
            }
        self._next = self._token_at(0)

    def whole(self) -> QueryTree:
        query = self._group(self._syntax.default_field, 0)
        if self._next.kind != "end":
            self._fail(self._next.start, "this `)` closes nothing")
        return query

    def _group(self, field: str, depth: int) -> QueryTree:
        """Lucene has no precedence: AND makes both its neighbours required, and OR changes nothing."""
        if depth > MAX_QUERY_DEPTH:
            self._fail(self._next.start, f"parentheses can be at most {MAX_QUERY_DEPTH} deep")
        signs: list[str] = []
        clauses: list[QueryTree] = []
        while not clauses or self._next.kind not in ("end", ")"):
            both = bool(clauses) and self._next.kind in ("AND", "OR") and self._take().kind == "AND"
            sign = self._take().kind.replace("!", "-") if self._next.kind in ("+", "-", "!") else ""
            if both:
                signs[-1], sign = signs[-1] or "+", sign or "+"
            signs.append(sign)
            clauses.append(self._clause(field, depth))
        if len(clauses) == 1 and signs != ["-"]:
            return clauses[0]
        must, should, must_not = (
            tuple(clause for sign, clause in zip(signs, clauses, strict=True) if sign == wanted)
            for wanted in ("+", "", "-")
        )
        return BooleanQuery(must, should, must_not)

    def _clause(self, field: str, depth: int) -> QueryTree:
        if self._next.kind == "word" and self._token_at(self._next.end).kind == ":":
            field = self._unescape(self._take())
            self._take()
        if self._next.kind != "(":
            return self._term(field)
        opening = self._take()
        query = self._group(field, depth + 1)
        if self._take().kind != ")":
            self._fail(opening.start, "this `(` is never closed")
        boost = self._suffixes().get("^")
        return query if boost is None else BoostQuery(query, boost)

    def _term(self, field: str) -> QueryTree:
        token = self._next
        self._clauses += 1
        if self._clauses > MAX_CLAUSES:
            self._fail(token.start, f"a query can have at most {MAX_CLAUSES} clauses")
        if token.kind in ("[", "{"):
            query, suffixes = self._range(field, token), self._suffixes()
        elif token.kind in ("word", "bare", "quoted", "regex"):
            self._take()
            suffixes = self._suffixes()
            query = self._leaf(field, token, suffixes)
        elif token.kind == "-" and _NUMBER.match(self._text, token.start):
            # Lucene wants the sign of `field:-5` escaped, though nothing else can be meant.
            self._next = token._replace(
                kind="word", text="-" + (rest := self._token_at(token.end)).text, end=rest.end
            )
            return self._term(field)
        else:
            found = f"`{token.text}`" if token.text else "the end"
            self._fail(token.start, f"expected a term, and found {found}")
        self._patterns += isinstance(query, RegexQuery | FuzzyQuery)
        if self._patterns > MAX_PATTERNS:
            self._fail(token.start, f"a query can have at most {MAX_PATTERNS} wildcard or fuzzy terms")
        boost = suffixes.get("^")
        return query if boost is None else BoostQuery(query, boost)

    def _leaf(self, field: str, token: _Token, suffixes: dict[str, float | None]) -> QueryTree:
        if token.kind == "regex":
            return RegexQuery(field, self._regex(token))
        text = self._unescape(token)
        if token.kind == "quoted":
            return TextQuery(field, text, slop=int(suffixes.get("~") or 0))
        if token.text == "*":
            return AllQuery() if field == "*" else ExistsQuery(field)
        pieces = list(_PIECE.finditer(token.text))
        if pieces[0][3]:
            self._fail(token.start, "a term cannot start with `*` or `?`, since it would match without bound")
        if any(piece[3] for piece in pieces):
            parts = ({"*": ".*", "?": "."}.get(each[3]) or literal_pattern(_plain(each)) for each in pieces)
            return RegexQuery(field, self._well_formed("".join(parts), token))
        if "~" not in suffixes:
            return TextQuery(field, text, self._number(text))
        amount = _MOST_EDITS if suffixes["~"] is None else suffixes["~"]
        # Below 1 it is the older notation: the share of the characters that must stay.
        edits = (1 - amount) * len(text) if 0 < amount < 1 else amount
        return FuzzyQuery(field, text, min(int(edits), _MOST_EDITS))

    def _range(self, field: str, opening: _Token) -> QueryTree:
        found = _RANGE.match(self._text, opening.end)
        if found is None:
            self._fail(opening.start, "a range is written `[low TO high]` or `{low TO high}`")
        self._next = self._token_at(found.end())
        ends = opening.kind == "[", found[3] == "]"
        low, high = (
            None if each == "*" else self._unescape(opening._replace(text=each)) for each in found.group(1, 2)
        )
        words = TextRange(field, low, high, *ends)
        least = float("-inf") if low is None else self._number(low)
        most = float("inf") if high is None else self._number(high)
        if least is None or most is None:
            return words
        numbers = NumberRange(field, least, most, *ends)
        if self._syntax.numbers_are_text or '"' in found[0] or low is high is None:
            return BooleanQuery(should=(numbers, words))
        return numbers

    def _regex(self, token: _Token) -> str:
        parts, depth = [], 0
        for piece in _REGEX_PIECE.findall(token.text[1:-1]):
            depth += (piece == "(") - (piece == ")")
            if depth < 0:
                break
            if piece[0] == '"' and len(piece) > 1:
                piece = f"({literal_pattern(piece[1:-1])})"
            elif piece in ("^", "$") or (piece[0] == "\\" and piece[1] not in "dDsSwW"):
                piece = literal_pattern(piece[-1])
            parts.append(piece)
        if depth:
            self._fail(token.start, "the parentheses of this regular expression do not match")
        return "".join(parts)

    def _suffixes(self) -> dict[str, float | None]:
        found: dict[str, float | None] = {}
        while (sign := self._next).kind in ("^", "~") and sign.kind not in found:
            amount = _AMOUNT.match(self._text, sign.end)
            if amount is None and sign.kind == "^":
                self._fail(sign.end, "expected a number after `^`")
            found[sign.kind] = float(amount[0]) if amount else None
            self._next = self._token_at(amount.end() if amount else sign.end)
        return found

    def _number(self, text: str) -> float | None:
        text = text.translate(self._separators)
        return float(text) if _NUMBER.fullmatch(text) else None

    def _unescape(self, token: _Token) -> str:
        text = token.text
        if len(text) > 1 and text[0] == text[-1] == '"':
            text = text[1:-1]
        return self._well_formed(_PIECE.sub(_plain, text), token) if "\\" in text else text

    def _well_formed(self, text: str, token: _Token) -> str:
        try:
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            self._fail(token.start, "a `\\u` escape here is half of a character")

    def _take(self) -> _Token:
        token, self._next = self._next, self._token_at(self._next.end)
        return token

    def _token_at(self, start: int) -> _Token:
        space = _SPACE.match(self._text, start)
        assert space is not None
        start = space.end()
        if start == len(self._text):
            return _Token("end", "", start, start)
        found = _TOKEN.match(self._text, start)
        if found is None:
            sign = self._text[start]
            self._fail(start, f"this `{sign}` is " + ("never closed" if sign in '"/' else "out of place"))
        text = found[0]
        kind = text if found.lastgroup == "sign" else _OPERATORS.get(text, found.lastgroup or "")
        return _Token(kind, text, start, found.end())

    def _fail(self, at: int, problem: str) -> NoReturn:
        near = self._text[max(0, at - 30) : at + 30]
        raise BadRequest(f"Cannot parse '{near}' at position {at + 1}: {problem}.")


def _plain(piece: re.Match[str]) -> str:
    return chr(int(piece[1], 16)) if piece[1] else piece[2] or piece[0]
