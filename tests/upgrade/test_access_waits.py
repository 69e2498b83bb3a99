"""Access by document and nodes of the first release, which would show members everything."""

import pytest

from tests.harness import ok, refused
from tests.harness.releases import RELEASES

FIRST = next(iter(RELEASES))


def test_access_by_document_waits_for_the_last_old_node_and_then_shuts_that_release_out(lab):
    cluster = lab.cluster(2, release=FIRST)
    first, last = cluster
    first.stop()
    cluster.start(first.use_release(None))
    assert last.name in refused(first.http.put("/notes?access=true"), 503, "upgrade_required")
    last.stop()
    cluster.start(last.use_release(None))
    db = first.create_db("notes", access=True)
    assert ok(db.via(last).get(""))["access"] is True

    last.stop()
    with pytest.raises(AssertionError, match="has data format 2"):
        last.use_release(FIRST).start()
