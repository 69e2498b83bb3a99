"""A parse in slices, against the parse in one go."""

import json as plain
import re
from asyncio import run
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from couchring.documents import json, sliced_json
from couchring.documents.counting import parse_document
from couchring.documents.sliced_json import parse_in_slices
from couchring.errors import BadRequest
from tests.documents.test_counting import seeded, values


def outcome(parse):
    """As text, which tells 1 from 1.0 and shows the order of members. Of a refusal, the position."""
    try:
        return repr(parse())
    except BadRequest as error:
        return re.findall(r"byte \d+", error.reason)


def check(text, run_bytes, charset=None):
    with patch.object(sliced_json, "_RUN_BYTES", run_bytes):
        sliced = outcome(lambda: run(parse_in_slices(text, charset)))
    assert sliced == outcome(lambda: json.parse(text, charset))


@seeded
@given(values, st.sampled_from([None, 0, 3]), st.integers(2, 60))
def test_the_value_is_the_same_wherever_the_runs_end(value, indent, run_bytes):
    check(plain.dumps(value, indent=indent).encode(), run_bytes)


@pytest.mark.parametrize("run_bytes", [2, 9, 30, 1000])
@pytest.mark.parametrize(
    "text",
    [
        b' {"a": 1, "b": [2, 3], "a": [4, 5, 6, 7, 8], "": {"": ":"}, "b": 1e3} ',
        b"[%b1%b,2]" % (b'[{"a":' * 30, b"}]" * 30),
        b'[1, 123456789012345678901234567890, "\\ud83d\\ude00 \\\\", -0.0, 2]',
        b'[1, 2, "caf\xe9", 3, 4]',
        b'[1, 2, "\\ud83d and no more", 3, 4]',
        b"[1, 2, 3, , 4]",
        b"[1, 2, 3] 4",
        b'{"a": [1, 2',
        b"[" * 5000 + b"]" * 5000,
        b"",
    ],
    ids=lambda text: repr(text[:24]),
)
def test_odd_and_malformed_text_has_the_same_outcome(text, run_bytes):
    check(text, run_bytes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32-le", "latin-1"])
def test_other_encodings_are_read(encoding):
    check('{"a": [1, "café", 2]}'.encode(encoding), 9, encoding if encoding == "latin-1" else None)


@pytest.mark.parametrize(
    "fields",
    [{"points": [[0.5, n] for n in range(100_000)]}, {"a": [{"b": {str(n): n for n in range(250_000)}}]}],
    ids=["array", "object"],
)
def test_a_document_of_many_values_is_never_parsed_in_one_go(fields):
    text = json.encode(fields)
    with patch.object(sliced_json, "decode", side_effect=json.decode) as decode:
        assert run(parse_document(text, 8_000_000)) == fields
    sizes = [len(call.args[0]) for call in decode.call_args_list]
    assert sum(sizes) > 0.99 * len(text)
    assert max(sizes) < len(text) / 20
    assert len(sizes) < 200
