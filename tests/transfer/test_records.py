"""Reading documents from files as people save them."""

import gzip
import json
import tracemalloc
from io import BytesIO

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.terminal import Failed
from couchring.transfer import records as records_module
from couchring.transfer import text as text_module
from couchring.transfer.records import Fault, Records
from couchring.transfer.text import Text

DOCS = [{"_id": "a", "name": "Zoë\u2028😀", "n": 10**30}, {"_id": "b", "docs": [{"x": 1.0}]}]


def records(data, form=None):
    return Records(
        Text(BytesIO(data if isinstance(data, bytes) else data.encode()), None, lambda _: None), form
    )


def read(data, form=None):
    """The line of each record, and its document or what is wrong with it."""
    return [
        (each.line, each.reason if isinstance(each, Fault) else json.loads(msgspec.json.encode(each.members)))
        for each in records(data, form)
    ]


def shapes(docs, **style):
    def dumps(value):
        return json.dumps(value, ensure_ascii=False, **style)

    rows = [{"id": "x", "doc": doc} for doc in docs]
    return [
        "\n".join(map(dumps, docs)),
        dumps(docs),
        dumps({"docs": docs}),
        dumps({"total_rows": 2, "offset": 0, "rows": rows}),
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_every_shape_in_every_encoding_and_line_end(encoding, mark):
    for text in shapes(DOCS) + shapes(DOCS, indent=2):
        expected = read(text)
        assert [doc for _, doc in expected] == DOCS
        for end in ("\n", "\r\n", "\r"):
            data = (mark + text.replace("\n", end)).encode(encoding)
            assert read(data) == read(gzip.compress(data)) == expected


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.fixed_dictionaries({"_id": st.text(), "v": VALUES}), min_size=1, max_size=4),
    st.integers(1, 40),
)
def test_where_the_reads_end_makes_no_difference(docs, characters):
    for text in shapes(docs, indent=1):
        expected = read(text)
        assert [doc for _, doc in expected] == docs
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(text_module, "_READ_CHARACTERS", characters)
            patch.setattr(records_module, "_LOOKAHEAD_CHARACTERS", 60)
            assert read(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        '\ufeff{"a": 1}\n\ufeff{"a": 2}\n\x1a',
        '\x1e{"a": 1}\n\x1e{"a": 2}\n',
        '{"a": 1},\n{"a": 2},\n',
        '[{"a": 1},\n{"a": 2},]',
        '[{"a": 1}]\n[{"a": 2}]',
        '{"docs": [{"a": 1}], "bookmark": "x"}\n{"docs": [{"a": 2}]}',
    ],
)
def test_joined_and_trimmed_files(text):
    assert read(text) == [(1, {"a": 1}), (2, {"a": 2})]


def test_what_is_nested_in_a_broken_record_is_not_taken_for_a_document():
    broken, after = read('{\n  "a": oops,\n  "b": [\n    {"c": 1}\n  ]\n}\n{"d": 1}')
    assert (
        broken[1] == "invalid JSON: expecting value, found 'o' at line 2, column 8; passed over up to line 6"
    )
    assert after == (7, {"d": 1})


def test_a_title_does_not_turn_a_list_into_one_document():
    title, *rest = read('Exported today\n// by Ann\n{"docs": [{"a": 1}, {"a": 2}]}')
    assert title == (1, "the line does not begin a JSON object or array; passed over up to line 2")
    assert rest == [(3, {"a": 1}), (3, {"a": 2})]


def test_a_line_that_lacks_its_end_does_not_take_the_next_with_it():
    assert [line for line, _ in read('{"a": 1\n{"b": [\n{"c": 3}\nword\n{"d": 4}')] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[{"a": 1},\n{"a": 2}', 2, "the file ends"),
        ('[{"a": 1},\n{"a": ', 2, "the file ends"),
        ('[{"a": 1}\n{"a": 2}]', 2, "the rest of the file was not read"),
        ('[{"a": 1},\n{"a": NaN}]', 2, "NaN"),
        ('[{"a": 1},\n7]', 2, "must be a JSON object"),
        ('{"rows": [\n{"id": "a"}]}', 2, "include_docs=true"),
        ('{"rows": [\n{"key": "a", "doc": null}]}', 2, "deleted or missing"),
        ('{"docs": []}\n{"a": 1}', 2, "neither"),
        ('{"a": 1}\n{"a":' + "[" * 100_000, 2, "nested too deeply"),
        ('{"docs": [' + " " * 2**20 + '],\n"new_edits": false}', 2, "--keep-revisions"),
    ],
    ids=range(10),
)
def test_faults(text, line, cause):
    at, reason = read(text)[-1]
    assert at == line
    assert cause in reason


def test_files_that_are_refused_whole():
    with pytest.raises(Failed, match="no line"):
        read("name,age\nAnn,7\n")
    with pytest.raises(Failed, match="gzip"):
        read(gzip.compress(b"{}\n" * 1000)[:-10])
    with pytest.raises(Failed, match="Database does not exist"):
        read('{"error": "not_found", "reason": "Database does not exist."}')


def test_memory_does_not_grow_with_a_file_on_one_line():
    data = json.dumps({"docs": [{"text": "x" * 10_000}] * 3000}).encode()
    tracemalloc.start()
    try:
        assert sum(1 for _ in records(data)) == 3000
        assert tracemalloc.get_traced_memory()[1] < len(data) / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("times", [1, 200_000])
@pytest.mark.parametrize("wrapper", ['{"data": [%s], "next": null}', '{"orders": [%s]}'])
def test_a_wrapped_list_is_not_taken_for_one_document(wrapper, times):
    with pytest.raises(Failed, match="--list"):
        records(wrapper % ",".join(['{"a": 1}'] * times))


def test_a_document_may_have_a_list_of_objects():
    order = '{"n": 1, "items": [{"a": 1}]}\n'
    assert "--list items" in records(order).remark
    assert records(order * 2).remark is None
    assert len(read('{"data": [{"a": 1}]}\n' * 2)) == 2
