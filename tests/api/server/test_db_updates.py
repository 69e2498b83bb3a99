import json

import pytest

from tests.harness import ok, refused


def read(node, since, **parameters):
    answer = ok(node.http.get("/_db_updates", params={"since": since, **parameters}))
    return [(row["type"], row["db_name"]) for row in answer["results"]], answer["last_seq"]


def test_events_come_once_and_can_be_paged(server):
    nothing, start = read(server, "now")
    kept, gone = server.create_db(), server.create_db()
    kept.save({})
    kept.save({})
    gone.save({})
    gone.drop()
    events, end = read(server, start)
    assert nothing == []
    assert events == [
        ("created", kept.name),
        ("created", gone.name),
        ("deleted", gone.name),
        ("updated", kept.name),
    ]
    assert set(events) <= set(read(server, "0")[0])

    since = start
    for event in events:
        page, since = read(server, since, limit=1)
        assert page == [event]
    ok(kept.put("_local/a", json={}))
    assert read(server, since)[0] == read(server, end)[0] == []
    kept.drop()


@pytest.mark.parametrize("feed", ["longpoll", "continuous", "eventsource"])
def test_a_waiting_feed_hears_of_a_write_on_another_node(cluster, feed):
    db = cluster.create_db(q=1, n=1)
    parameters = {"feed": feed, "since": "now", "heartbeat": 10, "limit": 1}
    for node in cluster:
        with node.http.stream("GET", "/_db_updates", params=parameters) as response:
            pieces = response.iter_text()
            text = next(pieces) + next(pieces)
            db.save({})
            text += "".join(pieces)
        row = next(line for line in text.splitlines() if "db_name" in line)
        assert json.loads(row.removeprefix("data: "))["db_name"] == db.name
        assert ("last_seq" in text) == (feed != "eventsource")
    db.drop()


def test_a_position_is_good_on_every_node(cluster, cluster_db):
    _, start = read(cluster[0], "now")
    cluster_db.save({}, w=3)
    other = cluster.create_db()
    events, end = read(cluster[1], start)
    assert events == [("created", other.name), ("updated", cluster_db.name)]
    assert read(cluster[2], end, feed="longpoll", timeout=1)[0] == []
    other.drop()


def test_a_restart_repeats_nothing_and_a_crash_loses_nothing(lab):
    node = lab.server()
    db = node.create_db()
    db.save({})
    _, since = read(node, "now")
    node.stop()
    node.start()
    assert read(node, since)[0] == []
    db.save({})
    node.kill()
    node.start()
    assert ("updated", db.name) in read(node, since, feed="longpoll")[0]


@pytest.mark.parametrize(
    "query", ["since=x", "since=1-u!", "since=1-ukgEC", "feed=x", "limit=-1", "descending=true"]
)
def test_bad_parameters_are_refused(server, query):
    refused(server.http.get(f"/_db_updates?{query}"), 400)
