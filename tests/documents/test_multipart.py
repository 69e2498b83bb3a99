import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.documents.multipart import read_parts
from couchring.errors import BadRequest

TYPE = 'multipart/related; boundary="abc"'


async def in_chunks(data, size):
    for start in range(0, len(data), size):
        yield data[start : start + size]


async def whole(body):
    return b"".join([chunk async for chunk in body])


def read(data, size=1 << 20, content_type=TYPE):
    async def collect():
        parts = read_parts(in_chunks(data, size), content_type)
        return [(part.headers, await whole(part.body)) async for part in parts]

    return asyncio.run(collect())


def message(parts, boundary=b"abc"):
    text = b""
    for headers, body in parts:
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode()
        text += b"--" + boundary + b"\r\n" + lines + b"\r\n" + body + b"\r\n"
    return text + b"--" + boundary + b"--"


near_boundaries = st.lists(st.sampled_from([b"\r\n", b"\r", b"-", b"--", b"ab", b"x", b"\0"]), max_size=12)
some_headers = st.dictionaries(st.sampled_from(["content-type", "x"]), st.sampled_from(["a/b", 'f="é"']))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(some_headers, near_boundaries.map(b"".join)), max_size=4), st.integers(1, 40))
def test_parts_come_back_however_the_body_is_cut_up(parts, size):
    assert read(message(parts), size) == parts


def test_header_names_are_lower_case():
    assert read(message([({"Content-Type": "A/b"}, b"1")])) == [({"content-type": "A/b"}, b"1")]


@pytest.mark.parametrize(
    "content_type", ["multipart/related;boundary=abc", 'multipart/x; a=b; Boundary="abc"']
)
def test_boundary_is_found_in_any_spelling(content_type):
    assert read(b"\r\n" + message([({}, b"1")]) + b"\r\nbye", content_type=content_type) == [({}, b"1")]


def test_nested_multipart_is_read_by_calling_again():
    inner = message([({}, b"one"), ({}, b"two")], b"inner")
    outer = message([({"content-type": "multipart/related; boundary=inner"}, inner), ({}, b"three")])

    async def flatten(chunks, content_type):
        found = []
        async for part in read_parts(chunks, content_type):
            nested = part.headers.get("content-type")
            found += await flatten(part.body, nested) if nested else [await whole(part.body)]
        return found

    assert asyncio.run(flatten(in_chunks(outer, 7), TYPE)) == [b"one", b"two", b"three"]


def test_unread_body_is_skipped():
    async def first_bytes():
        data = message([({}, b"a" * 100), ({}, b"b" * 100)])
        return [(await anext(part.body))[:1] async for part in read_parts(in_chunks(data, 9), TYPE)]

    assert asyncio.run(first_bytes()) == [b"a", b"b"]


def test_input_is_read_no_faster_than_the_body_is():
    sent = 0

    async def source():
        nonlocal sent
        yield b"--abc\r\n\r\n"
        for _ in range(50):
            sent += 100_000
            yield b"x" * 100_000
        yield b"\r\n--abc--"

    async def largest_lead():
        received = lead = 0
        async for part in read_parts(source(), TYPE):
            async for chunk in part.body:
                lead = max(lead, sent - received)
                received += len(chunk)
        return received, lead

    assert asyncio.run(largest_lead()) == (5_000_000, 100_000)


def test_every_truncation_is_refused():
    data = message([({"a": "b"}, b"one"), ({}, b"two")])
    for length in range(len(data)):
        with pytest.raises(BadRequest, match="ends before its closing boundary"):
            read(data[:length])


@pytest.mark.parametrize(
    ("data", "content_type", "cause"),
    [
        (b"", "multipart/related", "must name a boundary"),
        (b"", "multipart/related; boundary=☃", "must be ASCII"),
        (b"", "multipart/related; boundary=" + "b" * 300, "invalid multipart boundary"),
        (b"--other\r\n\r\n--other--", TYPE, "malformed"),
        (b"--abc\r\nno colon\r\n\r\n\r\n--abc--", TYPE, "malformed"),
        (b"--abc\r\na: " + b"b" * 20_000, TYPE, "malformed"),
    ],
    ids=["no boundary", "not ASCII", "long boundary", "other boundary", "bad header", "long header"],
)
def test_malformed_input_is_a_bad_request(data, content_type, cause):
    with pytest.raises(BadRequest, match=cause):
        read(data, content_type=content_type)


@pytest.mark.parametrize("size", [1, 3, 7, 1000])
@pytest.mark.parametrize("odd", ["image/png\n", "image/png\r", "\nimage/png\n\n"])
def test_stray_line_breaks_are_forgiven_in_headers_and_kept_in_bodies(odd, size):
    body = b"a\nb\r\n\r\nc\r"
    data = message([({}, body), ({"content-type": odd, "content-length": "9"}, body)])
    assert read(data, size) == [({}, body), ({"content-type": "image/png", "content-length": "9"}, body)]
