"""The first release had no limit on a document's conflicts, so its data may be over those of today."""

from tests.cli.commands import couchring
from tests.harness import ok, refused
from tests.harness.releases import RELEASES

FIRST = next(iter(RELEASES))
LEAVES, TEXT = 20, "x" * 1000
LIMITS = {"max_document_size": 2 * len(TEXT), "max_conflicts_size": 1, "max_document_revisions": 10}


def leaves(db, doc_id):
    found = ok(db.get(f"{doc_id}?open_revs=all&r=1", headers={"accept": "application/json"}))
    return {each["ok"]["_rev"]: each["ok"].get("text") for each in found}


def test_a_document_over_the_limits_is_copied_restored_resolved_and_deleted(lab, tmp_path):
    cluster = lab.cluster(2, release=FIRST)
    old, away = cluster
    db, whole = cluster.create_db("db", q=1, n=2), {f"1-{number:032x}": TEXT for number in range(LEAVES)}
    away.stop()
    for rev in whole:
        ok(db.put("a?new_edits=false&w=1", json={"_rev": rev, "text": TEXT}))
    old.stop()
    for node in cluster:
        node.use_release(None).configure({"couchdb": LIMITS})
    cluster.start()
    cluster.wait_settled()
    assert leaves(db, "a") == leaves(db.via(away), "a") == whole
    refused(db.put("a?new_edits=false", json={"_rev": "1-new", "text": TEXT}), 413)

    restored = old.db("restored")
    assert couchring("backup", db.admin_url, tmp_path / "backup").status == 0
    assert couchring("restore", restored.admin_url, tmp_path / "backup").status == 0
    assert leaves(restored, "a") == whole

    ok(db.post("a/_resolve", json={"revs": list(whole), "merge": "union"}), 201)
    assert "_conflicts" not in ok(db.get("a?conflicts=true"))
    for rev in whole:
        ok(restored.delete(f"a?rev={rev}"))
    refused(restored.get("a"), 404)
