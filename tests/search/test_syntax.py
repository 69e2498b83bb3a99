"""Lucene's classic syntax, and the analyzers."""

import json
import math
import random

import pytest

from couchring.errors import BadRequest
from couchring.search import tree
from couchring.search.analyzers import analyze, named_analyzer
from couchring.search.syntax import Syntax, parse_lucene
from couchring.search.tree import BooleanQuery as Boolean

A, B, C = (tree.TextQuery("default", word) for word in "abc")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a b", Boolean(should=(A, B))),
        ("a || b", Boolean(should=(A, B))),
        ("a && b", Boolean(must=(A, B))),
        ("a AND NOT b", Boolean(must=(A,), must_not=(B,))),
        ("+a b !c", Boolean((A,), (B,), (C,))),
        ("a OR b AND c", Boolean(must=(B, C), should=(A,))),
        ("(a b)^2", tree.BoostQuery(Boolean(should=(A, B)), 2)),
        ("f:(x)", tree.TextQuery("f", "x")),
        (r"a\:b:c\ d\*\u00e9", tree.TextQuery("a:b", "c d*é")),
        ("f:-5", tree.TextQuery("f", "-5", -5)),
        ('f:"x y"~2', tree.TextQuery("f", "x y", slop=2)),
        ("f:d.t?*", tree.RegexQuery("f", r"d\.t..*")),
        ("f:/a$[b)]+/", tree.RegexQuery("f", r"a\$[b)]+")),
        ("f:look~", tree.FuzzyQuery("f", "look", 2)),
        ("f:look~0.7", tree.FuzzyQuery("f", "look", 1)),
        ("f:{1 TO Infinity]", tree.NumberRange("f", 1, math.inf, False, True)),
        ('f:["a b" TO *}', tree.TextRange("f", "a b", None, True, False)),
        ("f:*", tree.ExistsQuery("f")),
        ("*:*", tree.AllQuery()),
    ],
)
def test_a_query_means_what_it_does_to_lucene(text, expected):
    assert parse_lucene(text, Syntax(numbers_are_text=False)) == expected


@pytest.mark.parametrize(
    ("text", "position"),
    [
        ("", 1),
        ("a AND", 6),
        ("a (b", 3),
        ("a) b", 2),
        ('a "b', 3),
        ("f:[1 TO", 3),
        ("a^", 3),
        ("a *b", 3),
        ("f:/a)|(b/", 3),
        ("a\\", 2),
        (r"\ud800", 1),
        ("(" * 40, 34),
        ("a " * 5000, 8193),
        ("a* " * 300, 769),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_syntax_is_refused_with_its_position(text, position):
    with pytest.raises(BadRequest, match=f"at position {position}:"):
        parse_lucene(text, Syntax())


def test_any_text_is_parsed_or_refused():
    chance, parsed = random.Random(1), 0
    pieces = [*'ab1 -+!():^[]{}"~*?\\/.', " AND ", " TO ", "\\u00", "é"]
    for _ in range(5000):
        try:
            parse_lucene("".join(chance.choices(pieces, k=chance.randrange(8))), Syntax())
            parsed += 1
        except BadRequest as refusal:
            assert "at position" in refusal.reason
    assert parsed > 300


@pytest.mark.parametrize(
    ("name", "text", "tokens"),
    [
        ("standard", "The fox's 3.5 wi-fi 😀 Élan 東京", "the fox's 3.5 wi fi 😀 élan 東 京"),
        ("standard", "ann@example.com", "ann example.com"),
        ("english", "The fox's running shoes", "fox run shoe"),
        ("french", "L'avion et les chevaux", "avion cheval"),
        ("simple_asciifolding", "Crème2brûlée", "creme brulee"),
        ("whitespace", "A-b  C", "A-b C"),
        ("email", "to Ann@example.com now", "ann@example.com now"),
        ("classic", "The U.S.A. AT&T's X-15", "usa at&t x-15"),
        ("cjk", "東京都 tower", "東京 京都 tower"),
    ],
)
def test_an_analyzer_cuts_text_into_words(name, text, tokens):
    assert json.loads(analyze(name, None, text)) == tokens.split()


def test_an_unknown_analyzer_is_refused_by_name():
    with pytest.raises(BadRequest, match="`basque` is not available"):
        named_analyzer("basque")
