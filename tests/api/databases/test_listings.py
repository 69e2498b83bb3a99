import json
import random

from tests.harness import ok, refused


def test_random_ranges_match_a_sorted_list(any_db):
    rng = random.Random(3)
    ids = sorted({f"{rng.choice('aBé0')}{rng.randrange(9999)}" for _ in range(3500)}, key=str.encode)
    revs = any_db.save_all({"_id": each} for each in ids)
    gone = set(rng.sample(ids, 300))
    any_db.save_all({"_id": each, "_rev": revs[each], "_deleted": True} for each in gone)
    live = [each for each in ids if each not in gone]
    assert list(any_db.revisions()) == live
    for _ in range(40):
        descending, inclusive = rng.random() < 0.5, rng.random() < 0.5
        first, last = (ids[at] for at in sorted(rng.sample(range(len(ids)), 2), reverse=descending))
        skip, limit, docs = rng.choice([0, 3, 1100]), rng.choice([0, 1, 20, 5000]), rng.random() < 0.3
        ordered = live[::-1] if descending else live
        before = [
            each for each in ordered if each != first and (each.encode() > first.encode()) == descending
        ]
        inside = [
            each
            for each in ordered[len(before) :]
            if each != last and (each.encode() > last.encode()) == descending
        ]
        inside += [last] if inclusive and last not in gone else []
        query = {"startkey": json.dumps(first), "endkey": json.dumps(last), "skip": skip, "limit": limit}
        query |= {"descending": descending, "inclusive_end": inclusive, "include_docs": docs}
        answer = ok(any_db.get("_all_docs", params=query))
        assert [row["id"] for row in answer["rows"]] == inside[skip : skip + limit]
        assert (answer["total_rows"], answer["offset"]) == (len(live), min(len(before) + skip, len(live)))


def test_keys_are_answered_in_order_with_what_became_of_each(any_db):
    revs = any_db.save_all([{"_id": "a"}, {"_id": "b"}])
    ok(any_db.delete("b", params={"rev": revs["b"]}))
    rows = ok(any_db.post("_all_docs?include_docs=true", json={"keys": ["b", 7, "a", "none", "a"]}))["rows"]
    assert [row.get("error") or (row["doc"] and row["doc"]["_id"]) for row in rows] == [
        None,
        "not_found",
        "a",
        "not_found",
        "a",
    ]
    assert rows[0]["value"]["deleted"] is True


def test_design_documents_have_a_listing_of_their_own(any_db):
    any_db.save_all({"_id": each} for each in ("Z", "_design/a", "_design/b", "z"))
    answer = ok(any_db.post("_design_docs/queries", json={"queries": [{}, {"startkey": "_design/b"}]}))[
        "results"
    ]
    assert [(each["total_rows"], each["offset"], len(each["rows"])) for each in answer] == [
        (2, 0, 2),
        (2, 1, 1),
    ]


def test_a_partition_is_listed_and_counted_apart(cluster):
    db = cluster.create_db(q=2, partitioned=True)
    refused(db.put("plain", json={}), 400, "illegal_docid")
    refused(db.post("_purge", json={"plain": ["1-a"]}), 400, "illegal_docid")
    revs = db.save_all({"_id": f"{partition}:{n}"} for partition in ("p", "pp", "q") for n in range(4))
    ok(db.delete("/p:0", params={"rev": revs["p:0"]}))
    answer = ok(db.get('_partition/p/_all_docs?startkey="p:2"'))
    assert (answer["total_rows"], answer["offset"], [row["id"] for row in answer["rows"]]) == (
        3,
        1,
        ["p:2", "p:3"],
    )
    info = ok(db.get("_partition/p"))
    assert (info["doc_count"], info["doc_del_count"]) == (3, 1)
    assert len({ok(db.get(f"_shards/q:{n}"))["range"] for n in range(20)}) == 1
    db.drop()


def test_databases_are_listed_by_range_and_described(server):
    dbs = [server.create_db(f"listed/{letter}") for letter in "abc"]
    dbs[1].save({})
    span = {"startkey": '"listed/c"', "endkey": '"listed/"', "descending": True, "skip": 1}
    assert ok(server.http.get("/_all_dbs", params=span)) == ["listed/b", "listed/a"]
    infos = ok(server.http.post("/_dbs_info", json={"keys": ["listed/b", "listed/x"]}))
    assert (infos[0]["info"]["doc_count"], infos[1]) == (1, {"key": "listed/x", "error": "not_found"})
    for db in dbs:
        db.drop()
