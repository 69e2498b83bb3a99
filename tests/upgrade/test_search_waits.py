"""Search in a cluster that still has a node of the first release."""

from tests.harness import ok, refused
from tests.harness.releases import RELEASES

PATH = "_design/d/_search/i?q=red"
WORDS = {"selector": {"$text": "red"}}


def test_search_waits_for_the_last_old_node(lab):
    cluster = lab.cluster(2, release=next(iter(RELEASES)))
    first, last = cluster
    db = first.create_db(q=2)
    db.save({"_id": "_design/d", "indexes": {"i": {"index": "function (d) { index('default', d.colour) }"}}})
    db.save({"_id": "_design/words", "language": "query", "indexes": {"all": {"index": {}}}})
    db.save({"_id": "a", "colour": "Red"})
    first.stop()
    cluster.start(first.use_release(None))
    assert last.name in refused(db.get(PATH), 503, "upgrade_required")
    for path, body in [
        ("_find", WORDS),
        ("_aggregate", {"selector": {}}),
        ("_index", {"type": "text", "index": {}}),
    ]:
        refused(db.post(path, json=body), 503, "upgrade_required")
    assert len(ok(db.post("_find", json={"selector": {"colour": "Red"}}))["docs"]) == 1
    last.stop()
    cluster.start(last.use_release(None))
    assert [row["id"] for row in ok(db.via(last).get(PATH))["rows"]] == ["a"]
    assert len(ok(db.post("_find", json=WORDS))["docs"]) == 1
