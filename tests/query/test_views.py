"""Views across shards and nodes: against a model in memory, and with nodes down."""

import json
import random
from itertools import groupby

import pytest

from couchring.indexing.collation import sort_key
from tests.harness import eventually, ok, refused

MAP = "function(d){d.emits.forEach(pair => emit(...pair))}"
REDUCERS = {
    "_sum": sum,
    "_count": len,
    "_first": lambda values: values[0],
    "_top_2": lambda values: sorted(set(values), reverse=True)[:2],
    "function(keys, values, again){return again ? sum(values) : sum(values) + keys.length}": (
        lambda values: sum(values) + len(values)
    ),
}
DESIGN = {"_id": "_design/d", "views": {f"{n}": {"map": MAP, "reduce": f} for n, f in enumerate(REDUCERS)}}


def some_key(rng):
    atoms = [None, True, -1, 0.5, 2, "a", "A", "é", "e\u0301", {"a": 1}]
    return rng.choice([rng.choice(atoms), [rng.choice(atoms[2:6]) for _ in range(rng.randrange(4))]])


def some_query(rng):
    query = {
        "descending": rng.random() < 0.4,
        "skip": rng.choice([0, 0, 3]),
        "limit": rng.choice([1, 7, 9999]),
    }
    query |= rng.choice([{"reduce": False}, {}, {"group": True}, {"group_level": rng.randint(1, 2)}])
    if ("reduce" in query or "group" in query) and rng.random() < 0.3:
        return query | {"keys": [some_key(rng) for _ in range(4)]}
    bounds = sorted([some_key(rng), some_key(rng)], key=sort_key, reverse=query["descending"])
    for name, bound in zip(["startkey", "endkey"], bounds, strict=True):
        if rng.random() < 0.6:
            query[name] = bound
            if rng.random() < 0.4:
                query[f"{name}_docid"] = f"{rng.randrange(150)}"
    return query | {"inclusive_end": rng.random() < 0.7}


def beyond(row, query, name):
    """1 if the row is past that bound in the order of the answer, -1 if it is short of it, else 0."""
    ours, bound = [sort_key(row["key"])], [sort_key(query[name])]
    if f"{name}_docid" in query:
        ours.append(row["id"])
        bound.append(query[f"{name}_docid"])
    return ((ours > bound) - (ours < bound)) * (-1 if query["descending"] else 1)


def expected(docs, query, reduce):
    step = -1 if query["descending"] else 1
    every = [{"id": doc_id, "key": k, "value": v} for doc_id, emits in docs.items() for k, v in emits]
    every = sorted(every, key=lambda row: (sort_key(row["key"]), row["id"], row["value"]))[::step]
    window = slice(query["skip"], query["skip"] + query["limit"])
    if "keys" in query:
        keys = query["keys"][:: step if "reduce" in query else 1]
        runs, head = [[r for r in every if sort_key(r["key"]) == sort_key(key)] for key in keys], {}
    else:
        rows = [row for row in every if "startkey" not in query or beyond(row, query, "startkey") >= 0]
        head = {"offset": min(len(every), len(every) - len(rows) + query["skip"])}
        runs = [
            [r for r in rows if "endkey" not in query or beyond(r, query, "endkey") < query["inclusive_end"]]
        ]
    if "reduce" in query:
        return head | {"total_rows": len(every), "rows": [row for run in runs for row in run][window]}

    def group_key(row):
        if "group_level" in query and isinstance(row["key"], list):
            return row["key"][: query["group_level"]]
        return row["key"] if "group" in query or "group_level" in query else None

    groups = [list(same) for run in runs for _, same in groupby(run, lambda row: sort_key(group_key(row)))]
    values = [reduce([row["value"] for row in group][::step]) for group in groups]
    return {
        "rows": [{"key": group_key(g[0]), "value": v} for g, v in zip(groups, values, strict=True)][window]
    }


@pytest.mark.parametrize("q", [1, 3, 8])
def test_answers_follow_a_model_whatever_q_is_and_whichever_node_is_asked(cluster, q):
    rng, db = random.Random(7), cluster.create_db(q=q, n=2)
    db.save(DESIGN)
    docs, revs = {}, {}
    for size in (150, 1, 40, 5):
        edits = []
        for doc_id in map(str, rng.sample(range(150), size)):
            edit = {"_id": doc_id} | ({"_rev": revs[doc_id]} if doc_id in docs else {})
            if doc_id in docs and rng.random() < 0.4:
                del docs[doc_id]
                edits.append(edit | {"_deleted": True})
            else:
                docs[doc_id] = [[some_key(rng), rng.randrange(1000)] for _ in range(rng.randrange(5))]
                edits.append(edit | {"emits": docs[doc_id]})
        revs |= db.via(rng.choice(cluster)).save_all(edits)
        for _ in range(30):
            query, (view, reduce) = some_query(rng), rng.choice(list(enumerate(REDUCERS.values())))
            answer = ok(db.via(rng.choice(cluster)).post(f"_design/d/_view/{view}", json=query))
            if "keys" in query:
                answer.pop("offset", None)
            assert answer == expected(docs, query, reduce), json.dumps(query)
    db.drop()


def test_groups_that_span_nodes_are_whole_across_pages(cluster_db):
    cluster_db.save_all({"emits": [[k, 1] for k in range(1500)]} for _ in range(12))
    cluster_db.save({"_id": "_design/d", "views": {"v": {"map": MAP, "reduce": "_sum"}}})
    rows = ok(cluster_db.get("_design/d/_view/v?group=true&skip=50&limit=1400"))["rows"]
    assert rows == [{"key": k, "value": 12} for k in range(50, 1450)]


def test_a_write_through_one_node_is_in_the_next_query_through_another(cluster, cluster_db):
    cluster_db.save({"_id": "_design/d", "views": {"v": {"map": MAP}}})
    for n in range(12):
        cluster_db.via(cluster[n % 3]).save({"emits": [[n, None]]})
        assert ok(cluster_db.via(cluster[(n + 1) % 3]).get("_design/d/_view/v"))["total_rows"] == n + 1


def test_answers_are_whole_or_errors_when_a_node_dies(lab):
    one, two, three = cluster = lab.cluster(3)
    safe, fragile = one.create_db(q=6, n=3), one.create_db(q=6, n=1)
    view = "_design/d/_view/v"
    for db in (safe, fragile):
        db.save({"_id": "_design/d", "views": {"v": {"map": MAP, "reduce": "_count"}}})
        db.save_all({"emits": [[k, "x" * 4000]]} for k in range(3000 if db is safe else 60))
    assert ok(fragile.get(view))["rows"][0]["value"] == 60
    cluster.wait_settled()
    eventually(lambda: ok(safe.get(f"{view}?update=false"))["rows"] == [{"key": None, "value": 3000}])

    with safe.stream("GET", f"{view}?reduce=false") as response:
        pieces = response.iter_bytes()
        start = next(pieces)
        three.kill()
        assert [row["key"] for row in json.loads(start + b"".join(pieces))["rows"]] == list(range(3000))
    assert "shard" in refused(fragile.get(view), 503)

    # No query has touched most of the first node's copies, so only the background can have indexed them.
    two.kill()
    eventually(lambda: ok(safe.get(f"{view}?update=false"))["rows"] == [{"key": None, "value": 3000}])
