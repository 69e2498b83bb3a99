"""Validation, filters, shows, lists, update handlers and rewrite functions, without HTTP."""

from contextlib import aclosing

import pytest

from couchring.documents.json import decode, encode
from couchring.errors import CouchError
from tests.javascript.calls import program, request

pytestmark = pytest.mark.anyio


async def show(js, body, doc=None, **options):
    design = program(shows={"s": f"function (doc, req) {{ {body} }}"})
    return await js.show(design, "s", doc, request(**options))


@pytest.mark.parametrize(
    ("thrown", "expected"),
    [
        ("{forbidden: 'no'}", (403, "forbidden", "no")),
        ("{forbidden: {field: ['a']}, hint: 1}", (403, "forbidden", {"field": ["a"]})),
        ("{unauthorized: 'who?'}", (401, "unauthorized", "who?")),
        ("{other: 'thing'}", (500, "unknown_error", "thing")),
        ("'text'", (500, "unknown_error", "text")),
        ("undefined", (500, "unknown_error", None)),
        ("new TypeError('bug')", (500, "TypeError", "bug")),
        ("['error', 'not_found', 'gone']", (404, "not_found", "gone")),
    ],
)
async def test_validation_refuses_one_edit_of_a_batch(js, thrown, expected):
    design = program(validate_doc_update=f"function (doc) {{ if (doc.bad) throw {thrown} }}")
    first, error, last = await js.validate(
        design, [(b"{}", None), (b'{"bad":1}', None), (b"{}", None)], {}, {}
    )
    assert (first, last) == (None, None)
    assert (error.status, error.error, error.reason) == expected


async def test_validation_sees_its_arguments_afresh_for_each_edit(js):
    source = """function (doc, old, user, security) {
        user.roles.push(doc.n); throw {forbidden: [old, user, security, this._id, require('lib/m').x]} }"""
    design = program(validate_doc_update=source, lib={"m": "exports.x = 7"})
    errors = await js.validate(
        design, [(b'{"n":1}', None), (b'{"n":2}', b'{"o":0}')], {"roles": []}, {"s": 1}
    )
    assert [error.reason for error in errors] == [
        [None, {"roles": [1]}, {"s": 1}, "_design/test", 7],
        [{"o": 0}, {"roles": [2]}, {"s": 1}, "_design/test", 7],
    ]


async def test_filters(js):
    design = program(
        filters={
            "f": "function (doc, req) { return doc.n > req.query.over && 'yes' }",
            "bug": "(doc) => doc.a.b",
        },
        views={"v": {"map": "function (doc) { if (doc.n == 2) throw 'no'; if (doc.n) emit() }"}},
    )
    docs = [encode({"n": n, "padding": "x" * 100_000}) for n in range(4)]
    assert await js.filter(design, "f", docs, request({"over": "1"})) == [False, False, True, True]
    assert await js.filter_by_view(design, "v", docs) == [False, True, False, True]
    with pytest.raises(CouchError) as raised:
        await js.filter(design, "bug", docs, request())
    assert raised.value.error == "TypeError"


async def test_a_show_joins_what_it_sends_returns_and_provides(js):
    body = """start({'X-A': 'a'}); send(1); provides('text', function () { send(3); return '4' });
              return {body: '2', code: 201, headers: {'X-B': req.headers['x-in']}}"""
    assert await show(js, body, **{"X-In": "b"}) == {
        "code": 201,
        "body": "1234",
        "headers": {"X-A": "a", "X-B": "b", "Content-Type": "text/plain; charset=utf-8"},
    }


FORMATS = """registerType('mine', 'application/x-mine', 'application/x-ours');
    for (const format of ['html', 'json', 'mine']) provides(format, () => format)"""


@pytest.mark.parametrize(
    ("options", "body", "content_type"),
    [
        ({}, "html", "text/html; charset=utf-8"),
        ({"Accept": "*/*"}, "html", "text/html; charset=utf-8"),
        ({"Accept": "*/*, application/json"}, "json", "application/json"),
        ({"Accept": "text/html;q=0.5, application/*;q=0.6"}, "json", "application/json"),
        ({"Accept": "text/html;q=0, */*;q=0.1"}, "json", "application/json"),
        ({"Accept": "application/x-ours"}, "mine", "application/x-ours"),
        ({"Accept": "text/html", "query": {"format": "mine"}}, "mine", "application/x-mine"),
    ],
)
async def test_choice_of_format(js, options, body, content_type):
    assert await show(js, FORMATS, **options) == {"body": body, "headers": {"Content-Type": content_type}}


@pytest.mark.parametrize(
    ("body", "options", "status", "error"),
    [
        (FORMATS, {"Accept": "image/png"}, 406, "not_acceptable"),
        (FORMATS, {"query": {"format": "constructor"}}, 406, "not_acceptable"),
        ("return doc.name", {"id": "absent"}, 404, "not_found"),
        ("return doc.name", {}, 500, "render_error"),
        ("return 5", {}, 500, "render_error"),
        ("throw {error: 'mine', reason: 'so'}", {}, 500, "mine"),
        ("throw {forbidden: 'no'}", {}, 403, "forbidden"),
    ],
)
async def test_a_show_that_fails(js, body, options, status, error):
    with pytest.raises(CouchError) as raised:
        await show(js, body, **options)
    assert (raised.value.status, raised.value.error) == (status, error)


async def test_update_and_rewrite_functions(js):
    design = program(
        updates={"u": "function (doc) { if (doc) doc.n++; return [doc, 'done'] }"},
        rewrites="function (req) { return req.query.to }",
    )
    assert await js.update(design, "u", b'{"n":1}', request()) == (b'{"n":2}', {"body": "done"})
    assert await js.update(design, "u", None, request()) == (None, {"body": "done"})
    assert await js.rewrite(design, request({"to": "a/b"})) == {"path": "a/b"}
    assert await js.rewrite(design, request()) is None


class Pages:
    def __init__(self, count):
        self.count, self.read = count, 0

    def __aiter__(self):
        return self

    async def __anext__(self):
        if self.read == self.count:
            raise StopAsyncIteration
        self.read += 1
        # An empty page is not the end.
        return [] if self.read == 2 else [encode({"key": self.read})] * 100


def run_list(js, body, pages):
    design = program(lists={"l": f"function (head, req) {{ var row; {body} }}"})
    return aclosing(js.run_list(design, "l", {"offset": 0}, request(), pages))


async def test_a_list_streams_in_bounded_parts(js):
    body = """start({code: 202}); while (row = getRow()) send(('' + row.key).repeat(5000));
              return toJSON([head, getRow()])"""
    async with run_list(js, body, Pages(3)) as outputs:
        parts = [part async for part in outputs]
    assert parts[0].head == {"code": 202}
    assert max(len(part.text) for part in parts) < 100_000
    text = "".join(part.text for part in parts)
    assert text[:1_000_000] == "1" * 500_000 + "3" * 500_000
    assert decode(text[1_000_000:]) == [{"offset": 0}, None]


async def test_a_list_that_stops_early_reads_no_more_rows(js):
    pages = Pages(1000)
    async with run_list(js, "return '' + getRow().key", pages) as outputs:
        assert "".join([part.text async for part in outputs]) == "1"
    assert pages.read == 1


async def test_abandoned_lists_free_their_workers(js):
    for _ in range(10):
        async with run_list(js, "send('top'); while (getRow());", Pages(1000)) as outputs:
            assert (await anext(outputs)).text == "top"


async def test_a_slow_list_has_time_for_each_row_but_not_for_ever(limited):
    body = "while (getRow()) for (var end = Date.now() + 7; Date.now() < end; ); send('all'); getRow(); "
    async with run_list(limited, body, Pages(1)) as outputs:
        assert "".join([part.text async for part in outputs]) == "all"
    with pytest.raises(CouchError, match="timed out"):
        async with run_list(limited, "for (;;) getRow()", Pages(1)) as outputs:
            [part async for part in outputs]
