"""Ten times the request is about ten times the work, whichever of its dimensions grows.

Each dimension prepares a database, and returns the requests to be counted.
"""

import asyncio
import json
from random import Random
from urllib.parse import quote

from tests.simulation.meter import metered
from tests.simulation.stories import story

MOST_GROWTH = 14
"""Sorting adds a logarithm. Anything quadratic comes out at several times this."""

DIMENSIONS = []


def dimension(prepare):
    DIMENSIONS.append(prepare)
    return prepare


def digest(random):
    return random.randbytes(16).hex()


def conflicts(random, count):
    """Branches of one document, from a shared history."""
    trunk = [digest(random) for _ in range(3)]
    tips = [digest(random) for _ in range(count)]
    docs = [{"_id": "a", "_revisions": {"start": 4, "ids": [tip, *trunk]}, "tags": [tip]} for tip in tips]
    return {"docs": docs, "new_edits": False}, [f"4-{tip}" for tip in tips]


def history(random, count):
    ids = [digest(random) for _ in range(count)]
    return {"docs": [{"_id": "a", "_revisions": {"start": count, "ids": ids}}], "new_edits": False}, ids


@dimension
async def documents(_post, random, count):
    ids = [digest(random) for _ in range(count)]
    return [
        ("POST", "_bulk_docs", {"docs": [{"_id": each} for each in ids]}),
        ("POST", "_bulk_get", {"docs": [{"id": each} for each in ids]}),
        ("POST", "_revs_diff", {each: ["1-a"] for each in ids}),
        ("POST", "_missing_revs", {each: ["1-a"] for each in ids}),
        ("POST", "_all_docs?include_docs=true", {"keys": ids}),
        ("POST", "_changes?filter=_doc_ids", {"doc_ids": ids}),
    ]


@dimension
async def revisions(_post, random, count):
    body, revs = conflicts(random, count)
    return [
        ("POST", "_bulk_docs", body),
        ("POST", "_bulk_docs", body),
        ("GET", "a?open_revs=all&revs=true", None),
        ("GET", f"a?open_revs={quote(json.dumps(revs))}&latest=true", None),
        ("POST", "_bulk_get?latest=true&revs=true", {"docs": [{"id": "a", "rev": rev} for rev in revs]}),
        ("POST", "_revs_diff", {"a": [*revs, "5-a"]}),
        ("POST", "_changes?style=all_docs&filter=_selector", {"selector": {"tags": {"$size": 1}}}),
        ("POST", "_bulk_docs", {"docs": [{"_id": "a", "_rev": rev, "_deleted": True} for rev in revs[::2]]}),
        ("POST", "_purge", {"a": revs[1::2]}),
    ]


@dimension
async def resolution(post, random, count):
    body, revs = conflicts(random, count)
    await post("_bulk_docs", body)
    return [("POST", "a/_resolve", {"revs": revs, "merge": "union"})]


@dimension
async def generations(_post, random, count):
    """Every revision of a history, each with its parent."""
    ids = [digest(random) for _ in range(count)]
    docs = [
        {"_id": "a", "_revisions": {"start": at + 1, "ids": [ids[at], ids[at - 1]]}} for at in range(1, count)
    ]
    return [("POST", "_bulk_docs", {"docs": docs, "new_edits": False})]


@dimension
async def ancestors(_post, random, count):
    body, ids = history(random, count)
    revs = quote(json.dumps([f"{count - age}-{each}" for age, each in enumerate(ids)]))
    return [
        ("POST", "_bulk_docs", body),
        ("GET", "a?revs=true&revs_info=true", None),
        ("GET", f"a?open_revs={revs}&latest=true", None),
        ("GET", f"a?atts_since={revs}", None),
    ]


@dimension
async def attachments(_post, random, count):
    names = [digest(random) for _ in range(count // 4)]
    first = {"_id": "a", "_rev": "1-a", "_attachments": {name: {"data": "AAAA"} for name in names}}
    second = {"_rev": "1-a", "_attachments": {name: {"stub": True} for name in names}}
    return [
        ("PUT", "a?new_edits=false", first),
        ("PUT", "a", second),
        ("GET", "a?attachments=true", None),
    ]


@dimension
async def keys(post, random, count):
    await post("", {"_id": "a", "n": 1})
    return [
        ("POST", "_all_docs", {"keys": [random.choice("ab") for _ in range(count)]}),
        ("POST", "_all_docs/queries", {"queries": [{"keys": ["a", "b"]}] * (count // 10)}),
    ]


@dimension
async def operators(post, random, count):
    await post("_index", {"index": {"fields": ["n"]}})
    await post("_bulk_docs", {"docs": [{"n": n} for n in range(5)]})
    numbers = random.sample(range(10_000), count)
    return [
        ("POST", "_find", {"selector": {"n": {"$in": numbers}}}),
        ("POST", "_find", {"selector": {"$or": [{"n": n} for n in numbers]}}),
        ("POST", "_find", {"selector": {"$and": [{"n": {"$gt": -n}} for n in numbers]}}),
    ]


async def costs(cluster, via, prepare, count):
    db = f"/{prepare.__name__}{count}"
    await cluster.demand("PUT", f"{db}?q=2")
    requests = await prepare(
        lambda path, body: cluster.demand("POST", f"{db}/{path}", body), Random(count), count
    )
    found = {}
    for at, (method, path, body) in enumerate(requests):
        with metered() as found[f"{prepare.__name__} {at}: {method} {path.partition('=')[0]}"]:
            await cluster.demand(method, f"{db}/{path}", body, via)
    # Or the upkeep of this database would be counted with the next.
    await cluster.demand("DELETE", db)
    await asyncio.sleep(1)
    return found


@story(nodes=3)
async def test_work_grows_no_faster_than_the_request(cluster, first, *_):
    random, steep = Random(0), {}
    for prepare in DIMENSIONS:
        count = random.randrange(20, 25)
        small, large = [await costs(cluster, first, prepare, size) for size in (count, 10 * count)]
        for name, cost in large.items():
            if (
                cost.calls > MOST_GROWTH * small[name].calls
                or cost.decoded > 2 * MOST_GROWTH * small[name].decoded + 10_000
            ):
                steep[name] = small[name], cost
    assert not steep
