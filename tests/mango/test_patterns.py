import pytest

from couchring.errors import BadRequest
from couchring.mango.matcher import compile_selector


def matcher(pattern):
    return compile_selector({"a": {"$regex": pattern}})


@pytest.mark.parametrize(
    ("pattern", "matching", "other"),
    [
        ("(?i)^new", "New York", "a new"),
        (r"^\Qa.b\E$", "a.b", "axb"),
        (r"(*UTF8)^\x{e9}.$", "\u00e9\u00e8", "e\u00e8"),
        (r"a\Z", "a\n", "ab"),
        (r"a\z", "a", "a\n"),
        (r"(?<x>.)\k<x>", "abb", "aba"),
        (r"\\Q.", "\\Qx", "."),
        (r"^[[:digit:]]{4}-\p{Lu}{2}$", "2024-AB", "2024-ab"),
        ("[[:<:]]kite[[:>:]]", "red kite", "kites"),
        (r"(o)\g1", "balloon", "bog1"),
        (r"(o)\g{-1}", "balloon", "bog"),
        (r"^\N+$", "one line", "two\nlines"),
        ("row {i}", "row {i}", "row x"),
        ("^a{,2}$", "a{,2}", "aa"),
        (r"o\vl", "two\nlines", "two lines"),
        ("(?U)^(?>a+)a", "aa", "ab"),
        (r"^[\w-.]+$", "a-b.c", "a,b"),
        (r"^[.-\d]+$", "1-2.", "/"),
        (r"^\x9\x41\y\u00e9$", "\tAy\u00e9", "x9Ay\u00e9"),
        (r"^[\x{3b1}-\x{3c9}]$", "\u03b2", "x"),
        (r"^\Q\x{41}\E$", r"\x{41}", "A"),
        (r"^(\((?1)*\))$", "(()())", "(()"),
        (r"a(*SKIP)(*FAIL)|b", "ab", "aa"),
        ("(?i)^\u00c9\\w.$", "\u00e9\u00f8\U0001f600", "e\u00f8x"),
        (r"(?x) ^\d{3} - \d{2} # a comment", "123-45", "12-345"),
    ],
)
def test_pcre_syntax(pattern, matching, other):
    assert matcher(pattern).matches({"a": matching})
    assert not matcher(pattern).matches({"a": other})


def test_a_runaway_pattern_is_an_error_and_not_a_mismatch():
    runaway = matcher("^(a|aa)+$")
    with pytest.raises(BadRequest, match="regex took more"):
        runaway.matches({"a": "a" * 80 + "b"})
    assert runaway.matches({"a": "aaa"})


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        ("(?=.*+x)", "a" * 10**6),
        (r"\w++\s", "a" * 10**6 + "- "),
        ("(*LIMIT_MATCH=999999999)^(a|aa)+$", "a" * 80 + "b"),
    ],
    ids=["lookahead", "possessive", "own limit"],
)
def test_time_is_limited_where_steps_are_not(pattern, text):
    with pytest.raises(BadRequest, match="regex took more"):
        matcher(pattern).matches({"a": text})


@pytest.mark.parametrize("length", [10, 90, 250, 700, 20_000])
def test_the_answer_does_not_depend_on_the_length_of_the_text(length):
    needle = matcher(r"(?i)^(?:\w|\s)*needle")
    assert needle.matches({"a": "\u00e9" * length + " Needle"})
    assert not needle.matches({"a": "\u00e9" * length + "-Needle"})


def test_the_elements_of_an_array_share_one_allowance():
    each_is_quick = compile_selector({"a": {"$elemMatch": {"$regex": "^(a|aa)+$"}}})
    assert not each_is_quick.matches({"a": ["a" * 14 + "b"]})
    with pytest.raises(BadRequest, match="regex took more"):
        each_is_quick.matches({"a": ["a" * 14 + "b"] * 100_000})


@pytest.mark.parametrize(
    "pattern",
    [
        "a{999999999}",
        "((a{99}){99}){99}",
        "((a{99}[)]){99}[)]){99}",
        "(?x)( ( a{99} # )\n ){99} ){99}",
        r"\Uber",
        "a" * 5000,
        "(" * 2000 + ")" * 2000,
        "(",
        r"\x{ffffff}",
    ],
)
def test_a_pattern_that_is_wrong_or_too_costly_to_compile_is_refused(pattern):
    with pytest.raises(BadRequest):
        matcher(pattern)
