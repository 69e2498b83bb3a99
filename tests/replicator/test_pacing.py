import asyncio
import time

import httpx
import pytest

from couchring.config import replicator as settings
from couchring.errors import BadRequest
from couchring.replicator.pacing import Logins, retry_after
from tests.harness import eventually, ok
from tests.replicator.test_job import attached, counts, failing, numbered, prepare, replicate

NOON = "Fri, 02 Jan 2026 12:00:00 GMT"


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({}, 0),
        ({"retry-after": "7"}, 7),
        ({"retry-after": "7", "date": NOON}, 7),
        ({"retry-after": "0.5"}, 0.5),
        ({"retry-after": NOON.replace(":00 ", ":30 "), "date": NOON}, 30),
        ({"retry-after": NOON}, 10),
        ({"retry-after": "9" * 400}, settings.LONGEST_RETRY_AFTER_SECONDS),
        ({"retry-after": "-1"}, 0),
        ({"retry-after": "nan"}, 0),
    ],
)
def test_retry_after_is_seconds_or_a_date(headers, seconds):
    assert retry_after(httpx.Headers(headers), 1_767_355_190) == seconds


@pytest.mark.usefixtures("quick_retries")
@pytest.mark.parametrize(
    "fragment", ["GET", "_changes", "_revs_diff", "_bulk_get", "_bulk_docs", "/a?rev", "/a?new", "PUT"]
)
def test_429_uses_up_no_retries(source, target, relay, fragment):
    source.save_all([*numbered(2), {"_id": "a"} | attached("text/plain", b"x")])
    relay.meddle = failing(fragment, *[(429, b"")] * 7)
    result = replicate(relay.url(source), relay.url(target), retries_per_request=0)
    assert counts(result, "docs_written", "doc_write_failures") == [3, 0]
    assert relay.count(fragment) > 7


def test_no_request_comes_before_retry_after(source, target, relay):
    source.save({"_id": "a"})
    times, refuse = [], failing("_revs_diff", (429, b"", {"retry-after": 1}))

    def meddle(method, path, body):
        times.extend([time.monotonic()] * ("_revs_diff" in path))
        return refuse(method, path, body)

    relay.meddle = meddle
    replicate(source, relay.url(target))
    assert times[1] - times[0] >= 0.99


def test_a_login_is_barred_until_its_failures_are_old():
    logins = Logins()
    for moment in range(settings.MAX_LOGIN_FAILURES):
        assert not logins.barred_for(b"ann", moment)
        logins.refused(b"ann", moment)
    assert logins.barred_for(b"ann", 10) == settings.LOCKOUT_SECONDS - 10
    assert not logins.barred_for(b"bob", 10)
    assert not logins.barred_for(b"ann", settings.LOCKOUT_SECONDS)


def test_jobs_with_a_wrong_password_stay_below_couchdbs_lockout(lab, source, relay):
    node = lab.server({"replicator": {"min_backoff_penalty_sec": 0.02, "max_backoff_penalty_sec": 0.02}})
    jobs, target = node.create_db("x/_replicator"), node.create_db()
    wrong = {"url": relay.url(source), "auth": {"basic": {"username": "nobody", "password": "wrong"}}}
    job = {"source": wrong, "target": target.admin_url}
    revs = jobs.save_all({"_id": f"j{n}", "doc_ids": [str(n)]} | job for n in range(8))

    def rows():
        return ok(node.http.get("/_scheduler/docs/x%2F_replicator"))["docs"]

    eventually(lambda: all(row["error_count"] > 5 for row in rows()), "every job to be tried often")
    assert len(relay.seen) < 5
    jobs.save({"_id": "j0", "_rev": revs["j0"]} | job | {"source": relay.url(source)})
    eventually(lambda: rows()[0]["state"] == "completed", "the corrected job to run")


def test_an_iam_key_is_refused_by_name():
    source = {"url": "http://127.0.0.1:1/a", "auth": {"iam": {"api_key": "k"}}}
    with pytest.raises(BadRequest, match=r"`auth\.iam` of `source` is not supported"):
        asyncio.run(prepare(source, "http://127.0.0.1:1/b"))
