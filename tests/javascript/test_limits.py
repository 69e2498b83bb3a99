"""A limit that is passed fails the call, wherever it is passed and whatever the function does about it."""

import pytest

from couchring.config.values import Config
from couchring.documents.json import encode
from couchring.errors import CouchError
from couchring.javascript.engine import JavaScript
from tests.javascript.calls import program, request, rows

pytestmark = pytest.mark.anyio

MEMORY, STACK = "bytes of memory", "recursed too deeply"
REGEXP = r"/^(.|\n)*$/.test('a'.repeat(3e6))"
RECURSION = "(function again() { again() })()"
CAUGHT = "try { %s } catch (e) {}"


@pytest.fixture(scope="module")
async def small(anyio_backend):
    limits = {
        "quickjs": {"memory_limit_bytes": str(8 << 20)},
        "query_server_config": {"max_rows_per_document": "100"},
    }
    engine = JavaScript(Config(limits))
    yield engine
    await engine.stop()


async def aborted(call, reason):
    with pytest.raises(CouchError, match=reason) as raised:
        await call
    assert (raised.value.status, raised.value.error) == (500, "os_process_error")


@pytest.mark.parametrize("guard", ["%s", CAUGHT])
@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (REGEXP, MEMORY),
        (r"/^(?!(.|\n)*$)/.test('a'.repeat(3e6))", MEMORY),
        (r"'a'.repeat(3e6).replace(/^(.|\n)*$/g, '')", MEMORY),
        (r"new RegExp('[\\p{L}]'.repeat(2e4), 'u')", MEMORY),
        ("for (var s = 'x'; ; ) s += s", MEMORY),
        ("'x'.padEnd(2 ** 31)", MEMORY),
        ("for (var all = null; ; ) all = {all}", MEMORY),
        ("JSON.parse('[' + '{},'.repeat(5e5) + '0]')", MEMORY),
        ("log({toJSON: () => 'x'.repeat(1e8)})", MEMORY),
        (RECURSION, STACK),
        ("new RegExp('(?:'.repeat(1e6))", STACK),
        ("JSON.parse('['.repeat(1e6))", f"{STACK}|{MEMORY}"),
        ("for (var i = 0; i < 101; i++) emit(i)", "over 100 rows"),
    ],
)
async def test_a_map_never_just_lacks_its_rows(small, guard, body, reason):
    await aborted(rows(small, f"function (doc) {{ {guard % body} }}"), reason)
    assert await rows(small, "function (doc) { emit(1, 2) }") == [[1, 2]]


@pytest.mark.parametrize(("body", "reason"), [(REGEXP, MEMORY), (RECURSION, STACK)])
@pytest.mark.parametrize(
    "guard",
    [
        "try { %s } finally { return }",
        "(async () => { %s })()",
        "new Promise(() => { %s })",
        "Error.prepareStackTrace = undefined; Error.stackTraceLimit = 0; " + CAUGHT,
    ],
)
async def test_nothing_swallows_it(small, guard, body, reason):
    await aborted(rows(small, f"function (doc) {{ {guard % body} }}"), reason)


@pytest.mark.parametrize(("body", "reason"), [(REGEXP, MEMORY), (RECURSION, STACK)])
async def test_every_kind_of_function_fails_alike(small, body, reason):
    source, doc = f"function () {{ {CAUGHT % body} }}", encode({"_id": "a"})
    named = {"it": source}
    design = program(validate_doc_update=source, filters=named, shows=named, views={"it": {"map": source}})
    await aborted(small.reduce("db", source, [[encode({"id": "a", "key": 1, "value": 1})]]), reason)
    await aborted(small.validate(design, [(doc, None)], {}, {}), reason)
    await aborted(small.filter(design, "it", [doc], request()), reason)
    await aborted(small.filter_by_view(design, "it", [doc]), reason)
    await aborted(small.show(design, "it", None, request(id="a")), reason)


async def test_functions_recurse_5000_deep(js):
    source = """function () {
        function plain(n) { return n && 1 + plain(n - 1) }
        function called(n) { return n && [n].map(() => 1 + called(n - 1))[0] }
        emit(plain(5000), called(5000))
    }"""
    assert await rows(js, source) == [[5000, 5000]]


async def test_only_real_nesting_counts_against_a_result(js):
    nest = "function () { for (var a = %s, i = 0; i < %d; i++) a = {a}; emit(1, a) }"
    brackets = r"""['[{'.repeat(900), '\\', '"[['.repeat(900)]"""
    assert len(await rows(js, nest % (brackets, 500))) == 1
    await aborted(rows(js, nest % ("']}'.repeat(900)", 801)), "nested more than 800 levels")


async def test_other_errors_are_still_the_functions_own(small):
    source = """function (doc) {
        function inner() { doc.no.such }
        try { inner() } catch (e) { emit(e.name, e.stack.includes('at inner (')) }
        try { throw new Error('out of memory') } catch (e) { emit(e.message) }
        try { new RegExp('(') } catch (e) { emit(e.name) }
        emit((function depth(n) { return n && 1 + depth(n - 1) })(1000))
    }"""
    assert await rows(small, source) == [
        ["TypeError", True],
        ["out of memory", None],
        ["SyntaxError", None],
        [1000, None],
    ]
