import pytest

from couchring.documents import json
from couchring.documents.revisions import json_term, next_rev, parse_rev, rev_order
from couchring.errors import BadRequest


@pytest.mark.parametrize(
    ("body", "rev"),
    [
        ("{}", "967a00dff5e02add41819138abb3284d"),
        (
            '{"v":[0,255,256,-1,2147483647,2147483648,-2147483649,123456789012345678901234567890]}',
            "060218f53e07087d4ab5d698da2ca52f",
        ),
        ('{"v":[1.0,0.1,-2.5e-7,1e21]}', "55a8e0b03940f55d0562df654561663c"),
        ('{"v":[1,2,3]}', "7ab9fd9587b4a186f2f5e73953424fbb"),
        ('{"l":[],"o":{},"s":"","n":null,"t":true,"f":false}', "913347f19ee434088c1c024e0706a03c"),
        (
            r'{"ключ":"naïve 日本語 😀","esc":"\u00e9\n\u0000\ud83d\ude00"}',
            "a856aba07d8efe9cbddf39c146dfba83",
        ),
        ('{"b":2,"a":1}', "caca8b193c5fc9720d024664e9310ed2"),
        ('{"a":{"_b":[{"c":[[]]}]}}', "5675f0e19c8a0513b7475fdca9520ab8"),
    ],
)
def test_a_first_revision_has_the_id_that_couchdb_gives_it(body, rev):
    assert next_rev("", False, json.parse(body), ()) == f"1-{rev}"


def test_a_later_revision_depends_on_its_parent_and_on_being_deleted():
    assert next_rev("1-967a00dff5e02add41819138abb3284d", False, {"v": 1}, ()).startswith("2-854a4e8a12f1")
    assert next_rev("2-cc", True, {}, ()) == "3-3783a08fc97ac057ec1acea2d15a2aa1"


def test_one_revision_has_one_spelling():
    assert parse_rev("02-" + "AB" * 16) == "2-" + "ab" * 16
    assert parse_rev("2-AB") == "2-AB"


@pytest.mark.parametrize("text", ["", "1", "x-1", "-1-a", "١-a", "1-" + "z" * 32, "9" * 30 + "-a", 5, None])
def test_a_malformed_revision_is_refused(text):
    with pytest.raises(BadRequest, match="Invalid rev format"):
        parse_rev(text)


def test_generations_compare_as_numbers_and_digests_as_bytes():
    assert rev_order("10-a") > rev_order("9-z")
    assert rev_order("1-" + "80" * 16) > rev_order("1-z") > rev_order("1-" + "79" * 16)


def test_a_value_is_encoded_alike_in_an_object_and_in_an_array():
    wide = {str(n): n for n in range(300)}
    for value in ("", "é" * 128, 255, 256, 2**31 - 1, 2**31, -1, 0.5, True, False, None, [], [300], {}, wide):
        in_array = json_term([None, value]).removeprefix(b"l\0\0\0\2d\0\4null")
        assert json_term({"": value}) == b"h\1l\0\0\0\1h\2m\0\0\0\0" + in_array
    assert json_term(wide).startswith(b"h\1l\0\0\1\x2c")
