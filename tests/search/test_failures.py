"""Search through crashes, damage, changes of lead and of the shard map."""

import shutil

from tests.harness import eventually, ok, paths_in

DESIGN = {"_id": "_design/d", "nouveau": {"i": {"index": "function(d){index('text', 'default', d.text)}"}}}


def fill(db, count):
    docs = [{"_id": f"{n:03}", "text": "red " * (n % 3) + "blue " * (n % 5) + "sky"} for n in range(count)]
    db.save(dict(DESIGN))
    return ok(db.post("_bulk_docs", json={"docs": docs}), 201)


def page(db, limit=500, **more):
    answer = ok(db.post("_design/d/_nouveau/i", json={"q": "red blue sky", "limit": limit, **more}))
    return [hit["id"] for hit in answer["hits"]], answer["bookmark"]


def folders(node):
    return paths_in(node.data, "indexes/search/*/*/*")


def test_an_index_outlives_a_crash_and_damage_and_goes_with_its_design_document(lab):
    node = lab.server()
    db = node.create_db(q=2)
    rows = fill(db, 40)
    before, _ = page(db)
    ok(db.post("_purge", json={"007": [rows[7]["rev"]]}), 201)
    node.kill()
    missing, damaged = folders(node)
    shutil.rmtree(missing)
    for path in damaged.glob("*.store"):
        path.write_bytes(b"\xff" * 20 + path.read_bytes()[20:])
    stray = node.data / "indexes/search" / ("0" * 16) / "00000001" / "ab"
    stray.mkdir(parents=True)
    node.start()
    assert sorted(page(db)[0]) == sorted(set(before) - {"007"})
    eventually(lambda: not stray.exists())
    ok(db.delete("_design/d", params={"rev": ok(db.get("_design/d"))["_rev"]}))
    eventually(lambda: not folders(node))


def test_paging_goes_on_through_writes_a_lost_lead_and_a_split(lab):
    cluster = lab.cluster(3)
    one, _, three = cluster
    db = one.create_db(q=3)
    fill(db, 90)
    expected, _ = page(db)
    eventually(lambda: all(len(folders(node)) == 3 for node in cluster))
    got, bookmark = page(db, 20)
    ok(db.post("_bulk_docs", json={"docs": [{"_id": f"new{n}", "text": "red"} for n in range(60)]}), 201)
    three.kill()
    more, bookmark = page(db, 25, bookmark=bookmark)
    three.start()
    cluster.wait_settled()
    before = set(folders(one))
    ok(one.http.post("/_reshard/jobs", json={"type": "split", "db": db.name}), 201)
    eventually(lambda: len(ok(db.get("_shards"))["shards"]) == 6)
    rest, _ = page(db.via(three), bookmark=bookmark)
    assert [each for each in got + more + rest if each in expected] == expected
    eventually(lambda: not before & set(folders(one)))
    ok(one.http.delete(f"/{db.name}"))
    eventually(lambda: not any(map(folders, cluster)))


def test_hits_are_right_after_a_merge_and_a_move(lab):
    cluster = lab.cluster(2, {"rebalance": {"auto": False}})
    one, two = cluster
    db = one.create_db(q=4, n=1)
    rows = fill(db, 60)
    expected = set(page(db)[0])
    assert len(expected) == 60

    def lose(row):
        ok(db.delete(row["id"], params={"rev": row["rev"]}))
        expected.remove(row["id"])

    ok(db.post("_reshard", json={"q": 2}), 202)
    lose(rows[0])
    eventually(lambda: len(ok(db.get("_shards"))["shards"]) == 2)
    assert sorted(page(db)[0]) == sorted(expected)
    ok(one.http.post(f"/_cluster/nodes/{one.name}/drain"), 202)
    lose(rows[1])
    eventually(lambda: all(nodes == [two.name] for nodes in ok(db.get("_shards"))["shards"].values()))
    db.save({"_id": "later", "text": "sky"})
    assert sorted(page(db)[0]) == sorted({*expected, "later"})
    eventually(lambda: not folders(one))
