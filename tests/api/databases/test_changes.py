import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import ok


def ids_of(answer):
    return [row["id"] for row in answer["results"]]


def fill(db, count):
    return db.save_all({"_id": f"d{n}"} for n in range(count))


@pytest.mark.parametrize(("count", "limit"), [(30, 1), (100, 7), (2600, 1100)])
def test_pages_hold_the_limit_over_all_shards_and_pending_is_true(any_db, count, limit):
    revs, seen, since = fill(any_db, count), [], "0"
    while len(seen) < count:
        answer = ok(any_db.get("_changes", params={"since": since, "limit": limit}))
        assert len(answer["results"]) == min(limit, count - len(seen))
        seen += ids_of(answer)
        assert answer["pending"] == count - len(seen)
        since = answer["last_seq"]
    assert sorted(seen) == sorted(revs)
    assert since == ok(any_db.get(""))["update_seq"]


def test_the_token_of_any_row_goes_on_after_that_row(any_db):
    fill(any_db, 20)
    rows = ok(any_db.get("_changes"))["results"]
    for at, row in enumerate(rows):
        rest = ids_of(ok(any_db.get("_changes", params={"since": row["seq"]})))
        assert sorted(rest) == sorted(each["id"] for each in rows[at + 1 :])
        assert row["seq"].startswith(f"{at + 1}-")


def test_a_document_shows_once_with_its_latest_state(any_db):
    rev = fill(any_db, 2)["d0"]
    since = ok(any_db.get("_changes?since=now"))["last_seq"]
    rev = ok(any_db.delete("d0", params={"rev": any_db.save({"_id": "d0", "_rev": rev})}))["rev"]
    (row,) = ok(any_db.get("_changes", params={"since": since, "include_docs": True}))["results"]
    assert (row["deleted"], row["changes"], row["doc"]["_deleted"]) == (True, [{"rev": rev}], True)


def test_all_docs_style_lists_every_leaf(any_db):
    docs = [{"_id": "x", "_rev": rev} for rev in ("1-a", "1-b")]
    ok(any_db.post("_bulk_docs", json={"new_edits": False, "docs": docs}), 201)
    assert ok(any_db.get("_changes?style=all_docs"))["results"][0]["changes"] == [
        {"rev": "1-b"},
        {"rev": "1-a"},
    ]


def test_descending_gives_the_latest_first(server):
    db = server.create_db(q=1)
    fill(db, 2500)
    assert ids_of(ok(db.get("_changes?descending=true"))) == [f"d{n}" for n in reversed(range(2500))]
    answer = ok(db.get("_changes?descending=true&limit=2"))
    assert (ids_of(answer), answer["pending"]) == (["d2499", "d2498"], 2498)
    db.drop()


@pytest.mark.parametrize("count", [3, 1500])
def test_a_feed_of_named_ids_has_only_those(any_db, count):
    fill(any_db, 2000)
    wanted = [f"d{n}" for n in range(count)]
    answer = ok(any_db.post("_changes?filter=_doc_ids", json={"doc_ids": [*wanted, "none"]}))
    assert sorted(ids_of(answer)) == sorted(wanted)
    assert answer["last_seq"] == ok(any_db.get(""))["update_seq"]


def test_a_long_poll_on_one_node_is_woken_by_a_write_through_another(cluster, cluster_db):
    for node in cluster:
        since = ok(cluster_db.get(""))["update_seq"]
        query = {"feed": "longpoll", "since": since, "heartbeat": 20}
        with cluster_db.via(node).stream("GET", "_changes", params=query) as response:
            pieces = response.iter_bytes()
            start = next(pieces) + next(pieces)
            cluster_db.save({"_id": node.name})
            assert ids_of(json.loads(start + b"".join(pieces))) == [node.name]


def test_a_continuous_feed_ends_at_its_limit_with_a_closing_line(any_db):
    fill(any_db, 10)
    *rows, last = map(
        json.loads, any_db.get("_changes?feed=continuous&limit=4&timeout=1000").text.splitlines()
    )
    assert (len(rows), last["pending"], last["last_seq"]) == (4, 6, rows[-1]["seq"])


def test_a_quiet_feed_times_out(any_db):
    assert ids_of(ok(any_db.get("_changes?feed=longpoll&timeout=30"))) == []
    assert json.loads(any_db.get("_changes?feed=continuous&timeout=30").text)["pending"] == 0


def test_an_event_source_goes_on_from_the_last_event_id(db):
    fill(db, 1)
    first = db.get("_changes?feed=eventsource&timeout=1")
    assert first.headers["content-type"] == "text/event-stream"
    db.save({"_id": "later"})
    last_id = first.text.split("\nid: ")[1].strip()
    events = db.get("_changes?feed=eventsource&timeout=1", headers={"last-event-id": last_id}).text
    assert [json.loads(line[6:])["id"] for line in events.splitlines() if line.startswith("data: ")] == [
        "later"
    ]


def test_a_feed_ends_when_its_database_is_deleted(any_db):
    with (
        any_db.stream("GET", "_changes?feed=continuous&heartbeat=20") as response,
        ThreadPoolExecutor() as pool,
    ):
        lines = response.iter_lines()
        next(lines)
        pool.submit(any_db.drop).result()
        assert "last_seq" in json.loads([line for line in lines if line][-1])


def test_an_open_feed_ends_when_its_user_stops_being_a_member(db):
    ok(db.put("_security", json={}))
    with db.as_user(None).stream("GET", "_changes?feed=continuous&heartbeat=20") as response:
        lines = response.iter_lines()
        next(lines)
        ok(db.put("_security", json={"members": {"names": ["ann"]}}))
        db.save({"_id": "secret"})
        assert [list(json.loads(line)) for line in lines if line] == [["last_seq", "pending"]]
