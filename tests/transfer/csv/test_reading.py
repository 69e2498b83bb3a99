"""Reading CSV as people and spreadsheets save it."""

import json
from io import BytesIO

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.terminal import Failed
from couchring.transfer.csv.cells import guarded, unguarded
from couchring.transfer.csv.reading import CsvOptions, CsvRecords
from couchring.transfer.records import Fault
from couchring.transfer.text import Text

DOCS = [{"zip": "007", "name": "Zoë, A", "price": 1.5}, {"zip": "", "name": "two\nlines", "price": -20}]


def read(data, **options):
    text = Text(BytesIO(data if isinstance(data, bytes) else data.encode()), None, lambda _: None)
    return [
        f"{each.line}: {each.reason}"
        if isinstance(each, Fault)
        else json.loads(msgspec.json.encode(each.members))
        for each in CsvRecords(text, CsvOptions(**options))
    ]


@pytest.mark.parametrize(
    "data",
    [
        'zip,name,price\n007,"Zoë, A",1.5\n,"two\nlines",-20',
        'zip, name, price\n007, "Zoë, A", 1.5\n, "two\nlines", -20\n',
        '\ufeff;;;\r\nzip;name;price;\r\n007;Zoë, A;1,5;\r\n;;;\r\n\r\n;"two\nlines";-20;\r\n;;;\r\n\x1a',
        'sep=;\rzip;name;price\r007;Zoë, A;1.50\rzip;name;price\r;"two\nlines";-20\r',
        'zip\tname\tprice\r\n007\tZoë, A\t1.5\r\n\t"two\nlines"\t-20\r\n'.encode("utf-16"),
    ],
)
def test_however_it_was_saved_the_documents_are_the_same(data):
    assert read(data, types={"price": "number"}) == DOCS


@pytest.mark.parametrize("title", ["Orders, May\n\n", "Orders, May;;\n;;\n", "Orders, May\nBy;Ann\n"])
def test_a_title_is_named_with_the_way_past_it(title):
    data = title + "a;b;c\n1;2;3\n"
    with pytest.raises(Failed, match=r"line 1, 'Orders, May', looks like a title.*--header-line 3"):
        read(data)
    assert read(data, header_line=3) == [{"a": "1", "b": "2", "c": "3"}]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("\n,,\n", "empty"),
        ("a,b,a\n1,2,3", "2 columns named 'a'"),
        ("a;b,c\n1;2,3", "--delimiter"),
        (b"caf\xe9,b\n1,2", "--encoding"),
        (b"PK\x03\x04\x14\x08", "workbook"),
        ("b,c\n1,2", "no column 'a'; the header has 'b', 'c'"),
    ],
)
def test_what_is_wrong_with_the_whole_file_stops_the_import(data, cause):
    with pytest.raises(Failed, match=cause):
        read(data, types={"a": "text"})


def test_a_bad_row_is_reported_by_its_line_and_the_others_are_read():
    data = b'a,b\n"1\n",2\n1,2,3\nTotal\n\xe9,2\n"x"y,2\n3,4\n"open,2\n5,6\n'
    first, long, short, undecodable, stray, good, unclosed = read(data)
    assert (first, good) == ({"a": "1\n", "b": "2"}, {"a": "3", "b": "4"})
    assert long.startswith("4: '3' is in column 3")
    assert short.startswith("5: the row has 1 cell")
    assert undecodable.startswith("6: the text is not valid UTF-8")
    assert stray.startswith("7: a quote")
    assert unclosed.startswith("9: a quote")
    assert unclosed.endswith("up to line 10")


@pytest.mark.parametrize(
    ("kind", "cell", "decimal", "value"),
    [
        ("number", "+007", None, 7),
        ("number", "1.234,5", None, 1234.5),
        ("number", "1,234,567", None, 1234567),
        ("number", "1,234", ",", 1.234),
        ("number", "1,234", ".", 1234),
        ("number", "1E+3", None, 1000),
        ("number", "1" * 30, None, int("1" * 30)),
        ("boolean", "TRUE", None, True),
        ("json", "[1, null]", None, [1, None]),
        ("auto", "007", None, "007"),
        ("auto", "-2,5", None, -2.5),
        ("auto", "[draft]", None, "[draft]"),
    ],
)
def test_types(kind, cell, decimal, value):
    documents = read(f"a;b\n{cell};x\n;y", types={"a": kind}, decimal=decimal)
    assert documents == [{"a": value, "b": "x"}, {"b": "y"}]


@pytest.mark.parametrize("cell", ["1,234", "1.234", "NaN", "-", "1,2,3", "5 €", "1.234.56"])
def test_a_number_is_never_guessed(cell):
    (fault,) = read(f"a;b\n{cell};x", types={"a": "number"})
    assert fault.startswith(f"2: {cell!r} in column 'a' ")


@settings(derandomize=True, deadline=None)
@given(st.text("'=+-@ \t\r\na", max_size=5))
def test_no_text_becomes_a_formula_and_none_is_changed_for_good(text):
    assert not guarded(text).lstrip().startswith(tuple("=+-@"))
    assert unguarded(guarded(text)) == text
