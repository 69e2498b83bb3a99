"""One revision that a target refuses is passed over. Trouble with the target never is."""

import json
import random

import pytest

from couchring.errors import CouchError
from tests.harness import ok
from tests.replicator.test_job import attached, counts, failing, numbered, replicate

pytestmark = pytest.mark.usefixtures("quick_retries")

STREAMED = attached("text/plain", b"x")


def said(status, error):
    return status, json.dumps({"error": error, "reason": "so"}).encode()


def add_large(source):
    source.save_all(numbered(3))
    ok(
        source.put(
            "large/file", content=random.Random(1).randbytes(12 << 20), headers={"content-type": "a/b"}
        )
    )


@pytest.mark.parametrize("read_first", [0, 300_000])
def test_a_target_that_answers_413_and_hangs_up_costs_one_failure(source, target, relay, read_first):
    add_large(source)
    relay.cut_uploads = read_first, b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n"
    result = replicate(source, relay.url(target), retries_per_request=0)
    assert counts(result, "docs_written", "doc_write_failures") == [3, 1]


def test_a_target_that_only_hangs_up_has_refused_nothing(source, target, relay):
    add_large(source)
    relay.cut_uploads = 0, b""
    with pytest.raises(CouchError, match="large failed"):
        replicate(source, relay.url(target), retries_per_request=1)
    relay.cut_uploads = None
    replicate(source, relay.url(target))
    assert target.revisions() == source.revisions()


@pytest.mark.parametrize("fields", [{}, STREAMED], ids=["batched", "streamed"])
@pytest.mark.parametrize(
    "answer",
    [said(400, "doc_validation"), said(401, "unauthorized"), said(403, "forbidden"), (415, b""), (422, b"")],
)
def test_one_rejected_revision_is_counted(source, target, relay, fields, answer):
    source.save_all([*numbered(5), {"_id": "odd"} | fields])
    relay.meddle = lambda _, path, body: answer if b'"_id":"odd"' in body else None
    assert counts(replicate(source, relay.url(target)), "docs_written", "doc_write_failures") == [5, 1]


@pytest.mark.parametrize("fields", [{}, STREAMED], ids=["batched", "streamed"])
@pytest.mark.parametrize(
    "answer",
    [said(400, "bad_request"), said(403, "forbidden"), said(412, "nodedown"), (415, b""), said(500, "error")],
)
def test_a_target_that_takes_no_write_has_refused_nothing(source, target, relay, fields, answer):
    source.save({"_id": "a"} | fields)
    relay.meddle = lambda _, path, body: answer if "_bulk_docs" in path or "new_edits" in path else None
    with pytest.raises(CouchError, match=f"answered {answer[0]}"):
        replicate(source, relay.url(target))
    relay.meddle = failing("")
    replicate(source, relay.url(target))
    assert target.revisions() == source.revisions()


def test_a_rejection_that_is_not_repeated_was_none(source, target, relay):
    source.save({"_id": "a"} | STREAMED)
    relay.meddle = failing("new_edits", said(403, "forbidden"))
    assert counts(replicate(source, relay.url(target)), "docs_written", "doc_write_failures") == [1, 0]


@pytest.mark.parametrize("error", ["nodedown", "error", "os_process_error", "insufficient_storage"])
def test_a_row_that_names_trouble_stops_the_job(source, target, relay, error):
    source.save({"_id": "a"})
    row = 201, json.dumps([{"id": "a", "error": error}]).encode()
    relay.meddle = failing("_bulk_docs", row, row)
    with pytest.raises(CouchError, match=error):
        replicate(source, relay.url(target))


def test_whatever_a_validation_function_throws_is_a_refusal(source, target):
    rule = """function (doc) {
        if (doc.n === 1) doc.no.such;
        if (doc.n === 2) throw 'text';
        if (doc.n === 3) throw {error: 'mine', reason: 'so'};
    }"""
    target.save({"_id": "_design/v", "validate_doc_update": rule})
    source.save_all([*numbered(4), {"_id": "streamed", "n": 1} | STREAMED])
    assert counts(replicate(source, target), "docs_written", "doc_write_failures") == [1, 4]


def test_an_id_that_a_partitioned_target_will_not_look_up_is_one_failure(server, source, relay):
    target = server.create_db(partitioned="true")
    source.save_all({"_id": doc_id} for doc_id in ("p:a", "bare", "p:b"))
    illegal = said(400, "illegal_docid")
    relay.meddle = lambda _, path, body: illegal if "_revs_diff" in path and b"bare" in body else None
    assert counts(replicate(source, relay.url(target)), "docs_written", "doc_write_failures") == [2, 1]
    target.drop()
