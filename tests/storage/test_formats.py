"""Every data directory that a release has written opens whole.

Never change a fixture. With a new format, add one: `python -m tests.storage.test_formats`.
"""

import json
import tarfile
import tempfile
from pathlib import Path

import pytest

from couchring.storage.keys import FORMAT_VERSION
from tests.harness import Lab, ok

FIXTURES = Path(__file__).parent.parent / "fixtures"
JSON = {"accept": "application/json"}

READS = [
    "/_all_dbs",
    "/shop/_all_docs?include_docs=true&conflicts=true&attachments=true",
    "/shop/_changes?style=all_docs",
    "/shop/edited?revs_info=true",
    "/shop/edited?rev=1-967a00dff5e02add41819138abb3284d",
    "/shop/conflicted?open_revs=all&revs=true",
    "/shop/_conflicts",
    "/shop/_local_docs?include_docs=true",
    "/shop/_purged_infos",
    "/shop/_security",
    "/shop/_revs_limit",
    "/shop/_ttl",
    "/shop/_design/d/_view/v?group=true",
    "/shop/_index",
    "/split/_partition/p/_all_docs",
    "/_node/_local/_config/cluster/q",
]


def furnish(node):
    ok(node.http.put("/_node/_local/_config/cluster/q", json="3"))
    ok(
        node.http.put(
            "/_users/org.couchdb.user:ann",
            json={"name": "ann", "password": "plum", "roles": [], "type": "user"},
        )
    )
    node.create_db("split", partitioned=True).save_all({"_id": each} for each in ("p:1", "p:2", "q:1"))
    db = node.create_db("shop")
    view = {"map": "function (doc) { emit(doc.kind, 1); }", "reduce": "_sum"}
    revs = db.save_all([{"_id": name} for name in ("edited", "deleted", "purged", "_local/mark")])
    db.save_all(
        [{"_id": "é", "kind": "b", "big": 10**30, "until": 4e9}, {"_id": "_design/d", "views": {"v": view}}]
    )
    db.save({"_id": "edited", "_rev": revs["edited"], "kind": "a", "_attachments": {"raw": {"data": "AAEC"}}})
    ok(db.put("file/text", content=b"words " * 100, headers={"content-type": "text/plain"}))
    ok(db.delete("deleted", params={"rev": revs["deleted"]}))
    ok(db.post("_purge", json={"purged": [revs["purged"]]}))
    branches = [
        {"_id": "conflicted", "_revisions": {"start": 2, "ids": [tip, "a"]}, "tip": tip} for tip in "bc"
    ]
    ok(db.post("_bulk_docs", json={"new_edits": False, "docs": branches}))
    ok(db.post("_index", json={"index": {"fields": ["kind"]}}))
    for path, value in (
        ("_security", {"members": {"names": ["ann"]}}),
        ("_revs_limit", 50),
        ("_ttl", {"field": "until"}),
    ):
        ok(db.put(path, json=value))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_directory_of_each_format_opens_whole(lab, version):
    node = lab.server(start=False)
    with tarfile.open(FIXTURES / f"format-{version}.tar.gz") as archive:
        for member in (each for each in archive if each.isfile()):
            (node.data / member.name).parent.mkdir(parents=True, exist_ok=True)
            (node.data / member.name).write_bytes(archive.extractfile(member).read())
    recorded = json.loads((FIXTURES / f"format-{version}.json").read_text("utf-8"))
    node.start()
    assert {path: ok(node.http.get(path, headers=JSON)) for path in recorded} == recorded
    assert ok(node.http.get("/_cluster/orphans"))["orphans"] == []
    db = node.db("shop", ("ann", "plum"))
    db.save({"_id": "new", "kind": "a"})
    since = recorded["/shop/_changes?style=all_docs"]["last_seq"]
    assert [row["id"] for row in ok(db.get("_changes", params={"since": since}))["results"]] == ["new"]
    assert [doc["_id"] for doc in ok(db.post("_find", json={"selector": {"kind": "a"}}))["docs"]] == [
        "edited",
        "new",
    ]


def record():
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        node = lab.server()
        furnish(node)
        answers = {path: ok(node.http.get(path, headers=JSON)) for path in READS}
        node.stop()
        with tarfile.open(FIXTURES / f"format-{FORMAT_VERSION}.tar.gz", "x:gz") as archive:
            for path in sorted(node.data.rglob("*")):
                if path.is_file() and not path.name.startswith("LOG"):
                    archive.add(path, path.relative_to(node.data))
        text = json.dumps(answers, indent=1, ensure_ascii=False)
        (FIXTURES / f"format-{FORMAT_VERSION}.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    record()
