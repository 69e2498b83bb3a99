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
        "(?x)( a{99} # )\n ){9 9}",
        "a" * 5000,
        "(" * 2000 + ")" * 2000,
        "(",
        r"\x{ffffff}",
    ],
)
def test_a_pattern_that_is_wrong_or_too_costly_to_compile_is_refused(pattern):
    with pytest.raises(BadRequest):
        matcher(pattern)
