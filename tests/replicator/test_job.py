"""The job runs in the test's process, between databases of a real node."""

import asyncio
import base64
import json
import random
import tracemalloc

import pytest

from couchring.config.replicator import BATCH_BYTES
from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.replicator.bulk import head_of
from couchring.replicator.job import Replication, identify
from couchring.replicator.spec import parse_spec
from couchring.runtime.environment import Environment
from tests.harness import ADMIN, eventually, free_port, ok

CONFIG = Config({"replicator": {"missing_doc_retry_msec": "10"}})


async def prepare(source, target, **fields):
    urls = {"source": getattr(source, "admin_url", source), "target": getattr(target, "admin_url", target)}
    spec = parse_spec(urls | fields, CONFIG)
    return Replication(spec, await identify(spec, "uuid", CONFIG), CONFIG, Environment())


def replicate(source, target, **fields):
    async def run():
        return await (await prepare(source, target, **fields)).run()

    return asyncio.run(run())


def counts(result, *names):
    return [result["history"][0][name] for name in names]


def leaves(db):
    """Every leaf with its history, its body and the stubs of its attachments."""
    rows = ok(db.get("_changes", params={"style": "all_docs"}))["results"]
    wanted = [{"id": row["id"], "rev": leaf["rev"]} for row in rows for leaf in row["changes"]]
    found = ok(db.post("_bulk_get?revs=true&att_encoding_info=true", json={"docs": wanted}))["results"]
    return {(doc["ok"]["_id"], doc["ok"]["_rev"]): doc["ok"] for result in found for doc in result["docs"]}


def attached(content_type, data):
    return {"_attachments": {"a/é": {"content_type": content_type, "data": base64.b64encode(data).decode()}}}


def numbered(count):
    return [{"_id": f"n{n}", "n": n} for n in range(count)]


def add_conflicts(db):
    def branch(name, **fields):
        return {
            "_id": "c",
            "_rev": f"2-{name * 32}",
            "_revisions": {"start": 2, "ids": [name * 32, "0" * 32]},
        } | fields

    docs = [branch("a", n=10**30), branch("b"), branch("c", _deleted=True)]
    assert ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False})) == []


@pytest.mark.parametrize("use_bulk_get", [True, False])
def test_revision_trees_end_equal(source, target, use_bulk_get):
    add_conflicts(source)
    source.save_all([*numbered(5), {"_id": "small"} | attached("a/b", b"\0\1"), {"_id": "_design/a/b"}])
    source.save_all({"_id": odd} | attached("text/plain", b"text " * 99) for odd in ("..", "a/b+c %41?#é"))
    result = replicate(source, target, worker_batch_size=3, use_bulk_get=use_bulk_get)
    assert counts(result, "missing_checked", "docs_written", "doc_write_failures") == [12, 12, 0]
    assert leaves(target) == leaves(source)


def test_documents_travel_in_batches(source, target, relay):
    source.save_all(doc | attached("a/b", b"x") for doc in numbered(300))
    replicate(relay.url(source), relay.url(target))
    assert (relay.count("_bulk_get"), relay.count("_bulk_docs"), relay.count("/n1")) == (2, 1, 0)
    assert len(target.revisions()) == 300


def test_large_documents_split_the_batch_or_go_alone(source, target):
    sizes = [BATCH_BYTES + 1, BATCH_BYTES // 2, BATCH_BYTES // 2, 1]
    source.save_all({"_id": f"n{n}", "text": "x" * size} for n, size in enumerate(sizes))
    assert counts(replicate(source, target), "docs_written") == [4]
    assert target.revisions() == source.revisions()


def test_a_large_attachment_is_streamed_and_sent_only_once(source, target, relay):
    data = random.Random(1).randbytes(1 << 20) * 16
    rev = ok(source.put("big/file", content=data, headers={"content-type": "a/b"}))["rev"]
    replicate(source, target, doc_ids=[])  # So that what httpx imports on first use is not measured.
    tracemalloc.start()
    try:
        replicate(source, target)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(data) / 4

    source.save(ok(source.get("big")) | {"_rev": rev, "edited": True})
    sizes = []
    relay.meddle = lambda method, path, body: sizes.append(len(body))
    replicate(source, relay.url(target))
    assert max(sizes) < 10_000
    assert leaves(target) == leaves(source)
    assert target.get("big/file").content == data


@pytest.mark.parametrize("kind", ["image/png\r\n", "text/plain\r\n\r\nmore"])
def test_an_attachment_whose_type_would_break_multipart_is_streamed_as_json(source, target, relay, kind):
    source.save({"_id": "odd"} | attached(kind, random.Random(1).randbytes(1 << 20)))
    replicate(relay.url(source), target)
    assert relay.count("/odd?") == 1
    assert [each for each in relay.accepts if "multipart" in each] == []
    # With no relay between, the body has no stated length.
    source.save({"_id": "direct"} | attached(kind, random.Random(2).randbytes(1 << 20)))
    replicate(source, target)
    assert leaves(target) == leaves(source)
    for name in ("odd/a/é", "direct/a/é"):
        assert target.get(name).content == source.get(name).content


@pytest.mark.parametrize(
    ("name", "kind", "length", "as_json"),
    [
        ("a", "image/png", 1 << 20, False),
        ("a", ["image/png"], 1 << 20, True),
        ("a\r\n", "image/png", 1 << 20, True),
        ("a", "image/png\r\n", 1 << 30, True),
    ],
)
def test_only_what_multipart_cannot_carry_goes_as_json(name, kind, length, as_json):
    doc = {"_id": "a", "_rev": "1-a", "_attachments": {name: {"content_type": kind, "length": length}}}
    assert head_of(json.dumps(doc)).breaks_multipart is as_json


def test_what_the_target_finds_too_large_as_json_goes_as_multipart(lab, source):
    target = lab.server({"chttpd": {"max_json_request_size": "1000000"}}).db("target")
    data = random.Random(1).randbytes(3 << 20)
    source.save({"_id": "odd"} | attached("image/png\r\n", data))
    result = replicate(source, target, create_target=True)
    assert counts(result, "docs_written", "doc_write_failures") == [1, 0]
    assert leaves(target) == leaves(source)
    assert target.get("odd/a/é").content == data


def test_a_second_run_goes_on_from_the_checkpoint(source, target):
    source.save_all(numbered(3))
    first = replicate(source, target)
    assert replicate(source, target) == {"no_changes": True} | first
    source.save({"_id": "late"})
    second = replicate(source, target)
    assert counts(second, "start_last_seq", "missing_checked") == [first["source_last_seq"], 4]
    assert second["history"][1:] == first["history"]


def test_a_target_made_anew_is_filled_from_the_start(server, source, target):
    source.save_all(numbered(3))
    replicate(source, target, create_target=True)
    target.drop()
    replicate(source, target, create_target=True, create_target_params={"q": 3})
    assert target.revisions() == source.revisions()
    assert ok(target.get(""))["cluster"]["q"] == 3


def test_without_checkpoints_nothing_is_written_to_the_source(source, target):
    source.save({"_id": "a"})
    assert replicate(source, target, use_checkpoints=False) == {"use_checkpoints": False}
    assert (ok(source.get("_local_docs"))["rows"], list(target.revisions())) == ([], ["a"])


@pytest.mark.parametrize(
    "choice",
    [
        {"doc_ids": ["n1", "n4", "n7", "absent"]},
        {"selector": {"n": {"$in": [1, 4, 7]}}},
        {"filter": "d/every", "query_params": {"step": 3}},
        {"filter": "_view", "query_params": {"view": "d/some"}},
    ],
    ids=["doc_ids", "selector", "function", "view"],
)
def test_only_chosen_documents_are_copied(source, target, choice):
    design = {
        "_id": "_design/d",
        "filters": {"every": "function (doc, req) { return doc.n % req.query.step === 1 }"},
        "views": {"some": {"map": "function (doc) { if (doc.n % 3 === 1) emit(null) }"}},
    }
    source.save_all([design, *numbered(9)])
    replicate(source, target, worker_batch_size=2, **choice)
    assert list(target.revisions()) == ["n1", "n4", "n7"]


def test_winning_revs_only_leaves_conflicts_behind(source, target):
    add_conflicts(source)
    replicate(source, target, winning_revs_only=True)
    assert list(leaves(target)) == [("c", "2-" + "b" * 32)]


@pytest.mark.parametrize("now", [True, False])
def test_since_seq_sets_where_only_the_first_run_begins(source, target, now):
    source.save({"_id": "early"})
    since = "now" if now else ok(source.get(""))["update_seq"]
    assert replicate(source, target, since_seq=since)["no_changes"]
    source.save({"_id": "late"})
    replicate(source, target, since_seq=since)
    assert list(target.revisions()) == ["late"]


def test_refused_documents_are_counted_and_passed_over(source, target):
    rule = "function (doc) { if (doc.n > 0) throw {forbidden: 'no'} }"
    target.save({"_id": "_design/v", "validate_doc_update": rule})
    source.save_all([*numbered(2), {"_id": "streamed", "n": 1} | attached("text/plain", b"x")])
    assert counts(replicate(source, target), "docs_read", "docs_written", "doc_write_failures") == [3, 1, 2]


def test_a_continuous_job_follows_and_records_its_place_when_stopped(source, target):
    async def follow():
        job = await prepare(source, target, continuous=True)
        running = asyncio.create_task(job.run())
        for count in (1, 2):
            await asyncio.to_thread(source.save, {"_id": f"n{count}"})
            await asyncio.to_thread(eventually, lambda count=count: job.counts.missing_checked == count)
        running.cancel()
        await asyncio.wait([running])

    asyncio.run(follow())
    assert target.revisions() == source.revisions()
    assert replicate(source, target)["no_changes"]


def failing(fragment, *answers):
    """Gives these answers, one each, to the first requests that have the fragment."""
    left = list(answers)
    return lambda method, path, body: left.pop(0) if left and fragment in f"{method} {path}" else None


@pytest.mark.parametrize(
    ("fragment", "answer"),
    [
        ("_changes", (503, b"")),
        ("_revs_diff", (429, b"")),
        ("_bulk_get", (405, b"")),
        ("_bulk_get", (200, b'{"results":[{"id":"n0","docs":[{"error":{}}]}]}')),
        ("_bulk_docs", (413, b"")),
        ("_bulk_docs", (201, b'[{"id":"n0","error":"timeout"},{"id":"n1","error":"missing_stub"}]')),
        ("/text?rev", (404, b"")),
        ("/text?rev", (200, b"--", {"content-length": 99})),
        ("/text?new_edits", (412, b'{"error":"missing_stub"}')),
        ("/text?new_edits", (500, b"")),
    ],
)
def test_one_bad_answer_loses_nothing(source, target, relay, fragment, answer):
    source.save_all([*numbered(2), {"_id": "text"} | attached("text/plain", b"x")])
    relay.meddle = failing(fragment, answer)
    result = replicate(relay.url(source), relay.url(target))
    assert relay.count(fragment)
    assert counts(result, "docs_written", "doc_write_failures") == [3, 0]
    assert leaves(target) == leaves(source)


def test_no_checkpoint_passes_a_batch_that_failed(source, target, relay):
    source.save_all(numbered(6))
    second = ok(source.get("_changes"))["results"][1]["id"].encode()
    relay.meddle = lambda _, path, body: (403, b"") if "_bulk_docs" in path and second in body else None
    with pytest.raises(CouchError, match="_bulk_docs answered 403"):
        replicate(source, relay.url(target), worker_batch_size=1, checkpoint_interval=1)
    relay.meddle = failing("")
    replicate(source, relay.url(target))
    assert target.revisions() == source.revisions()


def test_a_revision_that_the_source_cannot_find_stops_the_job(source, target, relay):
    source.save({"_id": "text"} | attached("text/plain", b"x"))
    relay.meddle = failing("/text?rev", (404, b""), (404, b""))
    with pytest.raises(CouchError, match="'text': the source does not have it"):
        replicate(relay.url(source), target)


def test_a_proxy_carries_only_its_own_side(source, target, relay):
    source.save({"_id": "a"})
    replicate(source, target, target_proxy=f"http://127.0.0.1:{relay.server_port}")
    assert (relay.count(f"POST {target.url}/_bulk_docs"), relay.count(source.name)) == (1, 0)
    assert list(target.revisions()) == ["a"]


def test_a_redirect_is_followed_only_on_the_same_host(source, target, relay):
    source.save({"_id": "a"})
    relay.meddle = failing("GET", (301, b"", {"location": f"http://localhost:{relay.server_port}/a"}))
    with pytest.raises(CouchError, match="redirects to another host"):
        replicate(relay.url(source), target)
    relay.meddle = failing("GET", (301, b"", {"location": source.url}))
    replicate(relay.url(source), target)
    assert (len(relay.seen), list(target.revisions())) == (2, ["a"])


@pytest.mark.parametrize(
    ("address", "error"),
    [
        ("{login}@{host}/absent", "db_not_found"),
        ("nobody:{password}@{host}/{db}", "unauthorized"),
        ("{login}@127.0.0.1:{closed}/{db}", "http_request_failed"),
        ("{login}@{host}", "replication_failed"),
    ],
)
def test_errors_name_the_address_but_no_password(server, source, target, address, error):
    host = f"127.0.0.1:{server.port}"
    url = "http://" + address.format(
        login=":".join(ADMIN), password=ADMIN[1], host=host, db=source.name, closed=free_port()
    )
    with pytest.raises(CouchError, match=r"http://127\.0\.0\.1") as failure:
        replicate(url, target, retries_per_request=0)
    assert failure.value.error == error
    assert ADMIN[1] not in failure.value.reason
