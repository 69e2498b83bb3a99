"""`_view_trial`."""

import pytest

from tests.harness import ok, refused
from tests.harness.users import add_user

MAP = "function (doc) { log(doc._id); emit(require('views/lib/city').of(doc), doc.n) }"
LIB = {"city": "exports.of = (doc) => doc.to.city"}
DOCS = [{"_id": "a", "to": {"city": "Oslo"}, "n": 2}, {"_id": "b"}, {"_id": "c", "to": {}, "n": 3}]


def test_each_document_gives_its_rows_or_its_error_and_its_log(db):
    good, bad, bare = ok(db.post("_view_trial", json={"map": MAP, "lib": LIB, "docs": DOCS}))["map"]
    assert (good, bare) == ({"result": [["Oslo", 2]], "log": ["a"]}, {"result": [[None, 3]], "log": ["c"]})
    assert bad == {"error": "TypeError: cannot read property 'city' of undefined", "log": ["b"]}


@pytest.mark.parametrize(
    ("source", "outcome"),
    [
        ("_sum", {"result": 5}),
        ("_approx_count_distinct", {"result": 2}),
        ("_last", {"result": 2}),
        ("(keys, values) => [keys[0], sum(values)]", {"result": [["Oslo", "a"], 5]}),
        ("() => { throw 'no' }", {"error": "no"}),
    ],
)
def test_the_rows_are_reduced(db, source, outcome):
    trial = {"map": MAP, "lib": LIB, "docs": DOCS, "reduce": source}
    assert ok(db.post("_view_trial", json=trial))["reduce"] == {"log": [], **outcome}


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"map": "function ("}, 400, "Compilation of the map"),
        ({"reduce": "_total"}, 400, "_total"),
        ({"docs": [1]}, 400, "docs[0]"),
        ({"docs": [{}] * 101}, 400, "at most 100"),
        ({"map": "() => emit('x'.repeat(300000))"}, 413, "at most"),
    ],
)
def test_a_bad_trial_is_refused(db, fields, status, words):
    assert words in refused(db.post("_view_trial", json={"map": MAP, "docs": DOCS} | fields), status)


def test_a_member_may_not_run_functions(server, db):
    member = add_user(server)
    ok(db.put("_security", json={"members": {"names": [member[0]]}}))
    refused(db.as_user(member).post("_view_trial", json={"map": MAP, "docs": []}), 401)
