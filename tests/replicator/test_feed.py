"""Filtered pulls from a source that pages its changes as CouchDB does."""

import json
from urllib.parse import parse_qsl, urlsplit

import pytest

from tests.harness import ok
from tests.replicator.test_job import counts, numbered, replicate

EVEN = [f"n{n}" for n in range(0, 30, 2)]
DESIGN = {"_id": "_design/d", "filters": {"even": "function (doc) { return doc.n % 2 === 0 }"}}


@pytest.fixture
def couch(source, relay):
    """The feed has the even documents. Past its limit it drops a match, and moves `last_seq` beyond it."""
    source.save(DESIGN)
    revs = source.save_all(numbered(30))

    def changes(method, path, body):
        url = urlsplit(path)
        if not url.path.endswith("/_changes"):
            return None
        query = {name.lower(): value for name, value in parse_qsl(url.query)}
        since, limit = int(query["since"].partition("-")[0]), int(query["limit"])
        matches = [n for n in range(since, 30) if n % 2 == 0]
        rows = [
            {
                "id": f"n{n}",
                "changes": [{"rev": revs[f"n{n}"]}],
                "seq": None if (limit - at) % int(query.get("seq_interval", 1)) else f"{n + 1}-g1AAAABxe",
            }
            for at, n in enumerate(matches[:limit])
        ]
        last = matches[limit] + 2 if len(matches) > limit else 30
        page = {"results": rows, "last_seq": f"{last}-g1AAAABxe", "pending": 30 - last}
        return 200, json.dumps(page).encode()

    relay.meddle = changes
    return relay.url(source)


@pytest.mark.parametrize(
    ("query", "choice"),
    [
        ("", {"doc_ids": EVEN}),
        ("", {"selector": {"n": {"$mod": [2, 0]}}}),
        ("", {"filter": "d/even", "query_params": {"SEQ_INTERVAL": 7}}),
        ("", {"filter": "_view", "query_params": {"view": "d/even"}}),
        ("", {"filter": "_design"}),
        ("?filter=d/even", {}),
    ],
)
@pytest.mark.parametrize("size", [2, 14])
def test_every_match_is_copied(couch, target, query, choice, size):
    replicate(couch + query, target, worker_batch_size=size, **choice)
    assert target.revisions().keys() == set(EVEN)


def as_released(*sides, **changed):
    """Rewrite the job's checkpoints without the mark that version 0.1.0 lacks."""
    for db in sides:
        for row in ok(db.get("_local_docs?include_docs=true"))["rows"]:
            del row["doc"]["gapless"]
            row["doc"]["history"][0] |= changed
            ok(db.put(row["id"], json=row["doc"]))


@pytest.mark.parametrize(("since", "first"), [(None, 0), ("10-g1AAAABxe", 5)])
def test_a_checkpoint_that_may_have_gaps_is_distrusted_once(couch, source, target, since, first):
    job = {"selector": {"n": {"$mod": [2, 0]}}, "since_seq": since}
    replicate(couch, target, **job)
    ok(target.post("_purge", json={"n20": [target.revisions()["n20"]]}))
    as_released(source, target)
    assert counts(replicate(couch, target, **job), "missing_checked") == [len(EVEN) - first]
    assert target.revisions().keys() == set(EVEN[first:])
    assert replicate(couch, target, **job)["no_changes"]


def test_other_checkpoints_of_the_release_are_trusted(couch, source, target, server):
    other = server.create_db()
    for address, job, side in ((couch, {}, target), (source, {"doc_ids": EVEN}, other)):
        replicate(address, side, **job)
    as_released(source, target, other)
    assert replicate(couch, target)["no_changes"]
    assert replicate(source, other, doc_ids=EVEN)["no_changes"]
    other.drop()
