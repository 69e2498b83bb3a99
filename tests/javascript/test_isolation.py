"""What one function does to its globals and built-ins shows nowhere else."""

from contextlib import aclosing

import pytest

from couchring.documents.json import decode, encode
from tests.javascript.calls import mapped, program, request, rows

pytestmark = pytest.mark.anyio

LISTED = "function listed(value) { var names = ''; for (var name in value) names += name; return names }"
CHANGES = [
    "Array.prototype.extra = function () {}; Object.prototype.more = 1",
    "Array.prototype.toJSON = Object.prototype.toJSON = () => 'changed'",
    "Object.assign(Object.prototype, {code: 500, body: 'b', headers: {a: 1}, get: 1, error: 1, reason: 1})",
    "JSON = Object = Array = String = Error = Map = Proxy = Reflect = Date = Function = parseFloat = null",
    "JSON.parse = JSON.stringify = Object.keys = Object.assign = Array.isArray = Date.now = null",
    """if ([][Symbol.iterator]) for (const {prototype} of [Array, String, Function, RegExp, Map])
           for (const name of Object.getOwnPropertyNames(prototype))
               if (typeof Object.getOwnPropertyDescriptor(prototype, name).value == 'function')
                   prototype[name] = () => '}';
       delete Array.prototype[Symbol.iterator]""",
]
changes = pytest.mark.parametrize("change", CHANGES, ids=range(len(CHANGES)))
DOC = {"_id": "a", "list": [7, [8]], "object": {"x": 1}}


async def test_views_of_one_design_document_share_nothing(js):
    lib = {"counter": "exports.n = 0"}
    count = "++require('views/lib/counter').n"
    sources = [
        f"() => {{ sum = seen = String.prototype.seen = Math.seen = 0; emit({count}) }}",
        f"() => emit({count}, [sum([1, 2]), typeof seen, typeof ''.seen, typeof Math.seen])",
    ]
    assert await mapped(js, sources, [{}], lib) == [[[[1, None]], [[1, [3, *["undefined"] * 3]]]]]


async def test_other_functions_of_one_design_document_share_nothing(js):
    source = (
        "function () { var before = [typeof seen, this.seen]; seen = this.seen = 1; return toJSON(before) }"
    )
    design = program(shows={"a": source, "b": source})
    for name in "ab":
        assert (await js.show(design, name, None, request()))["body"] == '["undefined",null]'


@changes
async def test_a_map_and_a_reduce(js, change):
    source = f"""{LISTED} function (doc) {{ {change}; log(doc);
        emit(listed(doc) + listed(doc.list[1]) + listed(doc.list.slice()), doc) }}"""
    assert await rows(js, source, DOC) == [["_idlistobject001", DOC]]
    source = f"{LISTED} function (keys, values) {{ {change}; return listed(keys[0]) + sum(values) }}"
    group = [encode({"id": "a", "key": 1, "value": 2})] * 2
    assert await js.reduce("db", source, [group, group]) == [b'"014"'] * 2


@changes
async def test_functions_that_answer_requests(js, change):
    def function(body):
        return f"{LISTED} function (doc, req) {{ {change}; {body} }}"

    async def pages():
        yield [encode(DOC)]

    design = program(
        validate_doc_update=function("if (doc.list) throw {forbidden: doc}"),
        shows={
            "f": function("provides('text', () => listed(req.query) + req.headers['x-a'] + require('m'))")
        },
        updates={"f": function("doc.constructor = 'set'; doc.list.push(9); return [doc, 'done']")},
        lists={"f": function("send(listed(doc)); send(toJSON(getRow()))")},
        filters={"f": function("return listed(req.query) == 'q'")},
        m="function () {} module.exports = 'm'",
    )
    doc, asked = encode(DOC), request({"q": "1"}, **{"X-A": "a", "Accept": "text/*;q=0.5"})
    refusal, accepted = await js.validate(design, [(doc, None), (b"{}", None)], {}, {})
    assert (refusal.status, refusal.reason, accepted) == (403, DOC, None)
    headers = {"Content-Type": "text/plain; charset=utf-8"}
    assert await js.show(design, "f", doc, asked) == {"body": "qam", "headers": headers}
    changed, response = await js.update(design, "f", doc, asked)
    assert (decode(changed), response) == (
        DOC | {"constructor": "set", "list": [7, [8], 9]},
        {"body": "done"},
    )
    assert await js.filter(design, "f", [doc, doc], asked) == [True, True]
    async with aclosing(js.run_list(design, "f", {"h": 1}, asked, pages())) as outputs:
        parts = [part async for part in outputs]
    assert ("".join(part.text for part in parts), parts[-1].head) == ("h" + doc.decode(), {})


async def test_a_function_has_its_helpers_on_what_it_makes_itself(js):
    source = """function (doc) {
        Array.prototype.last = function () { return this[this.length - 1] };
        emit([1, 2].last(), [typeof doc.list.last, typeof JSON.parse('[]').last, sum([1, 2])]);
        emit(doc.list instanceof Array && doc instanceof Object, doc instanceof Array) }"""
    assert await rows(js, source, DOC) == [[2, ["undefined", "undefined", 3]], [True, False]]


async def test_a_modules_helpers_serve_it_and_are_hidden_from_the_function(js):
    old = """sum = 0; const log = 1; Array.prototype.toJSON = Date.prototype.toJSON = () => 'old';
        Array.prototype.first = function () { return this[0] };
        exports.use = () => [5].first() + [].toJSON()"""
    source = f"""{LISTED} function () {{
        var used = require('views/lib/old').use();
        emit([used, listed([1]), sum([1, 2])], [JSON.stringify([1]), new Date(0)]) }}"""
    expected = [[["5old", "0", 3], ["[1]", "1970-01-01T00:00:00.000Z"]]]
    assert await mapped(js, [source], [{}, {}], {"old": old}) == [[expected]] * 2
