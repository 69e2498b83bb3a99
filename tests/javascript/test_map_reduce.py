import logging

import pytest

from couchring.config.values import Config
from couchring.documents.json import decode, encode
from couchring.errors import CouchError
from couchring.javascript.engine import JavaScript
from tests.javascript.calls import mapped, rows

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    "source",
    [
        "function(doc){emit(doc._id,1)}",
        "  function (doc) {\r\n emit(doc._id, 1);\r\n};\r\n",
        "function (doc) { emit(doc._id, 1) };; // function (",
        "// function (doc) {\n/* function ( */ function /* of */ (doc) { emit(doc._id, 1) } // the end",
        "(function (doc) { emit(doc._id, 1) })",
        "function named(doc) { emit(doc._id, 1) }",
        "({_id}) => emit(`${_id}`, undefined ?? 1)",
        "'use strict'; function (doc) { emit(doc._id, this === undefined ? 1 : 0) }",
        "function (doc) { emit('draft') } function (doc) { emit(doc._id, 1) }",
        "function (doc) { emit('draft') }, function (doc) { emit(doc._id, 1) }",
        "function (doc) { emit(doc._id, one()) } function one() { return n } var n = 1",
        "function () {}\n;(doc) => emit(doc._id, 1)",
        "function () { return function (doc) { emit(doc._id, 1) } }()",
        "function (doc) { function () { emit('never') } emit(doc._id, 1) }",
        "function (doc) { function () { function () { emit(doc._id, 1) }() }() }",
        "var o = {function() { return 1 }}, s = '}'\nfunction (d) { emit(d._id, o.function()) } var t = `}`",
        "var one = 1; async function (doc) { emit(doc._id, one) }",
        "const map = (doc) => emit(doc._id, 1); map",
        "function (doc) { with (doc) undeclared = emit(_id, 01) }",
        """var s = 'function (', r = /function ()/, one = function () { return s.length - 9 };
           function id(doc) { return [doc].map(function (d) { return d._id })[0] }
           function (doc) { [1].map(function () { emit(id(doc), one() * ('function ('.length - 9)) }) }""",
    ],
)
async def test_old_and_new_ways_to_write_a_function(js, source):
    assert await js.check(source) is None
    assert await rows(js, source) == [["a", 1]]


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("function (doc) { emit(", "SyntaxError"),
        ("function (doc) {} }", "SyntaxError"),
        ("", "does not eval to a function"),
        ("function (doc) {} 42", "does not eval to a function"),
        ("function (doc) { var o = {} emit(1) } var n", "SyntaxError"),
        ("42", "does not eval to a function"),
        ("missing.thing", "ReferenceError"),
        ("require('views/lib/absent'); function () {}", "views/lib/absent"),
    ],
)
async def test_what_does_not_compile_says_why(js, source, complaint):
    assert complaint in await js.check(source)
    with pytest.raises(CouchError) as raised:
        await rows(js, source)
    assert raised.value.error == "compilation_error"


async def test_emitted_values_become_json(js):
    source = r"""function (doc) {
        emit(); emit([undefined, NaN], function () {}); emit(new Date(0), new TypeError("no"));
        emit("\ud800 \\ud800 😀\0", doc.text);
        emit(sum([1, 2.5]), [isArray([]), isArray({}), toJSON({a: 1})]);
    }"""
    assert await rows(js, source, {"_id": "a", "text": "é\u2028\0"}) == [
        [None, None],
        [[None, None], None],
        ["1970-01-01T00:00:00.000Z", {"error": "TypeError", "message": "no"}],
        ["\ufffd \\ud800 😀\0", "é\u2028\0"],
        [3.5, [True, False, '{"a":1}']],
    ]


async def test_a_throw_loses_the_rows_of_one_function_for_one_document(js, caplog):
    caplog.set_level(logging.INFO)
    sources = [
        "function (doc) { emit(1); emit(doc.a.b) }",
        "function (doc) { var loop = []; if (!doc.a) loop.push(loop); emit(loop) }",
        "function (doc) { emit(doc._id) }",
    ]
    assert await mapped(js, sources, [{"_id": "bad\nline"}, {"_id": "good", "a": {"b": 2}}]) == [
        [[], [], [["bad\nline", None]]],
        [[[1, None], [2, None]], [[[], None]], [["good", None]]],
    ]
    assert "TypeError" in caplog.messages[0]
    assert r"with doc._id bad\nline" in caplog.messages[0]


async def test_the_log_is_bounded(js, caplog):
    caplog.set_level(logging.INFO)
    await rows(js, "function (doc) { log({a: 1}); for (var i = 0; i < 1000; i++) log('x'.repeat(1e4)) }")
    assert '{"a":1}' in caplog.messages[0]
    assert len(caplog.text) < 250_000


@pytest.mark.parametrize(
    "change",
    [
        "doc.n = 2",
        "doc['n'] += 1",
        "doc.n++",
        "doc.n <<= 1",
        "(doc.n) = 2",
        "[doc.n] = [2]",
        "delete doc.n",
        "doc.list[0].x = 2",
        "var alias = doc; alias.é = 2",
        "try { doc.list.push(2) } catch (e) {}",
        "try { Object.assign(doc, {n: 2}) } catch (e) {}",
    ],
)
async def test_a_document_is_read_only(js, change):
    doc = {"_id": "a", "n": 1, "list": [{"x": 1}]}
    assert await rows(js, f"function (doc) {{ {change}; emit(doc) }}", doc) == [[doc, None]]


async def test_not_even_a_disguised_change_reaches_the_next_function(js):
    sources = ["function (doc) { doc.list['pu' + 'sh'](2) }", "function (doc) { emit(doc.list) }"]
    assert await mapped(js, sources, [{"list": [1]}]) == [[[], [[[1], None]]]]


async def test_helpers_of_the_same_name_do_not_collide(js):
    sources = [
        f"var v = {n}; const c = {n}; function f() {{ return {n} }} function () {{ emit([v, c, f()]) }}"
        for n in (1, 2)
    ]
    assert await mapped(js, sources, [{}]) == [[[[[1, 1, 1], None]], [[[2, 2, 2], None]]]]


async def test_modules(js):
    lib = {
        "top": "exports.early = 1; exports.sum = require('./deep/inner').value + require('../lib/whole')();",
        "whole": "module.exports = function () { return 100 } // no newline",
        "deep": {"inner": "exports.value = 10 + require('../top').early; exports.id = module.id"},
    }
    source = "function () { emit(require('views/lib/top').sum, require('views/lib/deep/inner').id) }"
    assert await rows(js, source, lib=lib) == [[111, "views/lib/deep/inner"]]


@pytest.mark.parametrize("path", ["views/lib", "views/lib/no", "../../x", "views/lib/constructor/name", "fs"])
async def test_only_strings_in_the_design_document_are_modules(js, path):
    source = f"function () {{ try {{ require('{path}') }} catch (e) {{ emit(e.error) }} }}"
    assert await rows(js, source) == [["invalid_require_path", None]]


async def test_large_output_comes_in_parts_and_in_order(js):
    docs = [encode({"n": n}) for n in range(30)]
    parts = [part async for part in js.map("db", ["(doc) => emit(doc.n, 'x'.repeat(1e5))"], b"{}", docs)]
    assert max(len(json) for _, json in parts) < 700_000
    assert [count for count, _ in parts] == [len(decode(json)) for _, json in parts]
    assert [doc[0][0][0] for _, json in parts for doc in decode(json)] == list(range(30))


async def test_reduce_and_rereduce(js):
    source = "function (keys, values, re) { if (!values[0]) throw 'no'; return [keys, sum(values), re] }"
    row = [encode({"id": "a", "key": [n], "value": n}) for n in range(3)]
    results = await js.reduce("db", source, [row[1:], row[:1], row[2:]])
    assert [decode(result) for result in results] == [
        [[[[1], "a"], [[2], "a"]], 3, False],
        None,
        [[[[2], "a"]], 2, False],
    ]
    assert await js.reduce("db", source, [[b"3", b"4"]], rereduce=True, building=True) == [b"[null,7,true]"]


async def test_a_reduction_that_grows_is_an_error_that_survives_rereduce(js):
    source = "function (keys, values) { return 'x'.repeat(5000) }"
    small, large = ([encode({"id": "a", "key": 1, "value": "v" * size})] for size in (1, 20_000))
    overflow, fine = await js.reduce("db", source, [small, large])
    assert "must shrink more rapidly" in decode(overflow)["reduce_overflow_error"]
    assert decode(fine) == "x" * 5000
    assert await js.reduce("db", source, [[fine] * 4 + [overflow]], rereduce=True) == [overflow]


@pytest.mark.parametrize(
    ("settings", "overflows"),
    [
        ({}, [False, True]),
        ({"reduce_limit_threshold": "0"}, [True, True]),
        ({"reduce_limit_threshold": "6000"}, [False, False]),
        ({"reduce_limit_ratio": "0.5"}, [False, False]),
    ],
)
async def test_the_reduce_limit_has_a_threshold_and_a_ratio(settings, overflows):
    engine = JavaScript(Config({"query_server_config": settings}))
    groups = [[encode("x" * size)] for size in (4000, 5000)]
    results = await engine.reduce("db", "(keys, values) => values[0]", groups, rereduce=True)
    await engine.stop()
    assert [b"reduce_overflow_error" in result for result in results] == overflows


async def test_functions_whose_slices_differ_map_each_document_once(js):
    sources = [f"var n = 0; () => emit(n++, 'x'.repeat({size}))" for size in (0, 1e5, 7e4)]
    results = await mapped(js, sources, [{}] * 20)
    assert [[emitted[0][0] for emitted in doc] for doc in results] == [[n] * 3 for n in range(20)]


async def test_replies_of_every_size_cross_to_the_node(js):
    """QuickJS holds strings of some lengths as ropes."""
    for size in (int(1.5**power) for power in range(30)):
        assert await rows(js, "(doc) => emit('x'.repeat(doc.size))", {"size": size}) == [["x" * size, None]]
