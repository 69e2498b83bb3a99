import asyncio
from contextlib import closing

from couchring.storage.directory import open_directory
from tests.cli.commands import couchring, furnish
from tests.harness import ok, refused


def test_missing_and_wrong_bytes_are_found_on_the_copy_that_has_them(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db(q=2)
    sizes = {"lost": 1001, "changed": 1002, "cut": 300_000, "empty": 0}
    for name, size in sizes.items():
        ok(db.put(f"{name}/a.png", content=b"x" * size, headers={"content-type": "image/png"}))
    loser = {"_rev": "1-a", "_attachments": {"b.png": {"content_type": "image/png", "data": "eHh4" * 100}}}
    docs = [{"_id": "conflicted", **loser}, {"_id": "conflicted", "_rev": "1-b"}]
    ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}))
    furnish(db)
    cluster.wait_settled()
    assert "All agree" in couchring("verify", db.admin_url, "--attachments").text
    shards = ok(db.get("_verify?attachments=true"))["shards"]
    assert sum(shard["attachments"]["read"] for shard in shards) == 2 * 8
    refused(db.get("_verify?attachments=maybe"), 400)

    two.stop()
    with closing(open_directory(two.data)) as disks:
        by_size = {len(chunk): key for key, chunk in disks.attachments.scan(b"c", b"d", False)}
        harm = {
            b"s" + by_size[1001][1:-4]: None,
            by_size[1002]: b"y" * 1002,
            by_size[300_000 - (256 << 10)]: None,
        }
        chunks = disks.attachments.scan(b"c", b"d", False)
        harm |= {key: chunk[:-1] for key, chunk in chunks if chunk == b"xxx" * 100}
        asyncio.run(disks.attachments.write(harm, sync=True))
    cluster.start()
    cluster.wait_settled()

    assert "All agree" in couchring("verify", db.admin_url).text
    faults = couchring("verify", db.admin_url, "--attachments", "--json").json(1)["faults"]
    bad = [each for shard in faults for each in shard["attachments"]["bad"]]
    assert sorted((each["id"], each["node"], each["problem"]) for each in bad) == [
        ("changed", "node2", "wrong"),
        ("conflicted", "node2", "wrong"),
        ("cut", "node2", "missing"),
        ("lost", "node2", "missing"),
    ]
    outcome = couchring("verify", db.admin_url, "--attachments")
    assert "attachment 'b.png' of 'conflicted' (1-a) is wrong on node2" in outcome.text
    assert "attachments are missing or wrong in" in outcome.complaint()
