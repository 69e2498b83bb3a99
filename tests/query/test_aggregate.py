"""`_aggregate` across shards and nodes, against the model."""

from fractions import Fraction
from functools import cmp_to_key
from random import Random

import pytest

from couchring.config.mango import MAX_GROUPS
from tests.harness import ok, refused
from tests.mango import model
from tests.query.test_find import edit_some


def aggregate(db, selector, **options):
    return ok(db.post("_aggregate", json={"selector": selector, "execution_stats": True, **options}))


def examined(answer):
    return answer["execution_stats"]["total_keys_examined"], answer["execution_stats"]["total_docs_examined"]


def outcome(function, field, docs):
    if field is True:
        return len(docs)
    values = [value for doc in docs if (value := model.field_of(doc, field)[1]) is not None]
    numbers = [value for value in values if model.type_of(value) == "number"]
    total = sum(map(Fraction, numbers))
    return {
        "count": len(values),
        "sum": float(total) if float in map(type, numbers) else int(total),
        "avg": float(total / len(numbers)) if numbers else None,
        "min": min(values, key=cmp_to_key(model.compare), default=None),
        "max": max(values, key=cmp_to_key(model.compare), default=None),
    }[function]


def expected_rows(docs, names, values):
    def key(doc):
        return [
            [value] if state == "found" else [] for state, value in (model.field_of(doc, n) for n in names)
        ]

    groups = [] if names else [([], [])]
    for doc in sorted(docs, key=cmp_to_key(lambda a, b: model.compare(key(a), key(b)))):
        if not groups or model.compare(groups[-1][0], key(doc)):
            groups.append((key(doc), []))
        groups[-1][1].append(doc)
    return [
        {
            "key": {name: each[0] for name, each in zip(names, shared, strict=True) if each},
            "values": {name: outcome(*next(iter(how.items())), members) for name, how in values.items()},
        }
        for shared, members in groups
    ]


def check_against_the_model(seed, clients):
    random, documents = Random(seed), {}
    for new_indexes in ([], [["a"], ["b"]], [["a", "b"], ["b", "c", "a"]]):
        for columns in new_indexes:
            ok(clients[0].post("_index", json={"index": {"fields": columns}}))
        edit_some(random, random.choice(clients), documents)
        for _ in range(40):
            field = random.choice(["a", "b", "_id"])
            selector = random.choice(
                [model.random_query(random), {field: model.random_test(random, field, 3)}]
            )
            names, values = [], {"n": {"count": True}}
            if random.random() < 0.6:
                names = random.sample(["a", "b", "a.b"], random.randrange(3))
                values |= {f: {f: random.choice("abc")} for f in ("count", "sum", "avg", "min", "max")}
            matches = [doc for doc in documents.values() if model.matches(selector, doc)]
            rows = aggregate(random.choice(clients), selector, group_by=names, values=values)["rows"]
            assert model.compare(rows, expected_rows(matches, names, values)) == 0, (selector, names, rows)


@pytest.mark.parametrize("q", [1, 8])
def test_one_node_agrees_with_the_model(server, q):
    check_against_the_model(q, [server.create_db(q=q)])


def test_three_nodes_agree_with_the_model(cluster, cluster_db):
    check_against_the_model(0, [cluster_db.via(node) for node in cluster])


def test_it_reads_no_more_than_it_needs(db):
    db.save_all({"_id": f"{n:03}", "kind": n % 3, "size": n, "other": 1} for n in range(90))
    for columns in (["kind"], ["kind", "size"]):
        ok(db.post("_index", json={"index": {"fields": columns}}))
    for selector, count in [({}, 90), ({"_id": {"$gte": "080"}}, 10), ({"kind": 1, "size": {"$lt": 30}}, 10)]:
        answer = aggregate(db, selector)
        assert (answer["rows"], examined(answer)) == ([{"key": {}, "values": {"count": count}}], (0, 0))
    covered = aggregate(db, {"kind": 0, "size": {"$exists": True}}, values={"most": {"max": "size"}})
    assert (covered["rows"][0]["values"], examined(covered)) == ({"most": 87}, (30, 0))
    assert examined(aggregate(db, {"kind": 0}, values={"all": {"sum": "other"}})) == (30, 30)


def test_one_partition(server):
    db = server.create_db(partitioned="true")
    db.save_all({"_id": f"{'pq'[n % 2]}:{n}", "n": n} for n in range(7))
    body = {"selector": {}, "values": {"count": {"count": True}}}
    assert ok(db.post("_partition/q/_aggregate", json=body))["rows"][0]["values"] == {"count": 3}
    body["values"] = {"sum": {"sum": "n"}}
    assert ok(db.post("_partition/p/_aggregate", json=body))["rows"][0]["values"] == {"sum": 12}


def test_too_many_groups_are_refused(db):
    db.save_all({"n": n} for n in range(MAX_GROUPS + 1))
    assert len(aggregate(db, {"n": {"$gt": 0}}, group_by=["n"])["rows"]) == MAX_GROUPS
    refused(db.post("_aggregate", json={"selector": {}, "group_by": ["n"]}), 400, "too_many_groups")


@pytest.mark.parametrize(
    ("members", "error"),
    [
        ({"group_by": "a"}, "invalid_group_by"),
        ({"values": {"x": {"median": "a"}}}, "invalid_values"),
        ({"values": {"x": {"sum": True}}}, "invalid_values"),
        ({"group_by": ["a..b"]}, "invalid_field_name"),
        ({"limit": 3}, "invalid_key"),
    ],
)
def test_bad_requests(db, members, error):
    refused(db.post("_aggregate", json={"selector": {}, **members}), 400, error)
