"""What a node knows of the other members' releases."""

from couchring import __version__
from couchring.cluster.messages import PROTOCOL
from tests.harness import eventually
from tests.harness.releases import RELEASES

FIRST = next(iter(RELEASES))


def release_of(node, asked):
    row = next(row for row in asked.status()["nodes"] if row["name"] == node.name)
    return row["release"], row["protocol"]


def test_a_release_is_known_of_a_node_that_is_down_or_has_gone_back(lab):
    cluster = lab.cluster(2)
    stays, changes = cluster
    assert release_of(changes, stays) == release_of(stays, stays) == (__version__, PROTOCOL)

    changes.stop()
    stays.restart()
    assert release_of(changes, stays) == (__version__, PROTOCOL)

    epoch = stays.status()["epoch"]
    cluster.start(changes.use_release(FIRST))
    assert release_of(changes, stays) == (FIRST, 1)
    eventually(lambda: stays.status()["epoch"] > epoch, "the record to be corrected")
    changes.stop()
    stays.restart()
    assert release_of(changes, stays) == (FIRST, 1)
