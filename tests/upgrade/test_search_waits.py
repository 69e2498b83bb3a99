"""Search in a cluster that still has a node of the first release."""

from tests.harness import ok, refused
from tests.harness.releases import RELEASES

PATH = "_design/d/_search/i?q=red"


def test_search_waits_for_the_last_old_node(lab):
    cluster = lab.cluster(2, release=next(iter(RELEASES)))
    first, last = cluster
    db = first.create_db(q=2)
    db.save({"_id": "_design/d", "indexes": {"i": {"index": "function (d) { index('default', d.colour) }"}}})
    db.save({"_id": "a", "colour": "Red"})
    first.stop()
    cluster.start(first.use_release(None))
    assert last.name in refused(db.get(PATH), 503, "upgrade_required")
    last.stop()
    cluster.start(last.use_release(None))
    assert [row["id"] for row in ok(db.via(last).get(PATH))["rows"]] == ["a"]
