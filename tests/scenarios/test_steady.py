"""What three healthy nodes promise, whichever of them a request reaches."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

from tests.harness import ADMIN, ok, refused
from tests.scenarios.traffic import Follower, Writers, numbered


def race(cluster, rounds):
    """Send each round's request through all nodes at once. Returns each round's responses."""

    async def run():
        async with AsyncExitStack() as stack:
            clients = [await stack.enter_async_context(node.async_client()) for node in cluster]
            return [await asyncio.gather(*map(request, clients, range(len(clients)))) for request in rounds]

    return asyncio.run(run())


def statuses(responses):
    return sorted(response.status_code for response in responses)


def test_each_of_300_three_way_races_has_one_winner(cluster, cluster_db):
    parents = dict.fromkeys(f"new{number}" for number in range(150)) | cluster_db.save_all(
        numbered("old", 150)
    )

    def edit(doc_id, rev):
        base = {"_rev": rev} if rev else {}
        return lambda client, racer: client.put(f"{cluster_db.path}/{doc_id}", json=base | {"racer": racer})

    results = race(cluster, [edit(doc_id, rev) for doc_id, rev in parents.items()])

    assert [statuses(responses) for responses in results] == [[201, 409, 409]] * 300
    winners = [response.json() for responses in results for response in responses if response.is_success]
    leaves = ok(cluster_db.get("_changes?style=all_docs"))["results"]
    assert {row["id"]: row["changes"] for row in leaves} == {
        won["id"]: [{"rev": won["rev"]}] for won in winners
    }


def test_racing_creations_of_a_database_have_one_winner(cluster):
    paths = [f"/raced-{number}" for number in range(10)]
    created = race(cluster, [lambda client, _, path=path: client.put(path) for path in paths])
    assert [statuses(responses) for responses in created] == [[201, 412, 412]] * 10
    for path in paths:
        ok(cluster[0].http.delete(path))


def test_a_write_through_one_node_is_at_once_visible_through_another(cluster, cluster_db):
    routes = [cluster_db.via(node) for node in cluster]
    since = "0"
    for number in range(150):
        writer, reader = routes[number % 3], routes[(number + 1 + number // 3 % 2) % 3]
        doc_id = f"doc{number:04}"
        rev = writer.save({"_id": doc_id})
        listing = ok(reader.get("_all_docs", params={"startkey": json.dumps(doc_id)}))
        assert (listing["total_rows"], [row["value"]["rev"] for row in listing["rows"]]) == (
            number + 1,
            [rev],
        )
        assert ok(reader.get(doc_id))["_rev"] == rev
        feed = ok(reader.get("_changes", params={"since": since}))
        assert [row["id"] for row in feed["results"]] == [doc_id]
        since = feed["last_seq"]


def test_a_new_or_deleted_database_is_at_once_so_through_every_node(cluster):
    for number in range(12):
        first, second, third = (cluster[(number + step) % 3] for step in range(3))
        db = first.create_db("comes-and-goes")
        assert ok(db.via(second).get(""))["doc_count"] == 0
        db.via(third).save({"_id": "a"})
        assert db.name in ok(second.http.get("/_all_dbs"))
        db.via(second).drop()
        refused(db.via(third).get("a"), 404, "not_found")
        assert db.name not in ok(first.http.get("/_all_dbs"))


def test_a_follower_that_hops_between_nodes_misses_nothing(cluster, cluster_db):
    follower = Follower(cluster_db)
    with Writers(cluster_db, cluster.nodes) as writers:
        for hop in range(90):
            writers.wait_for(2)
            follower.read(cluster[hop % 3])
    follower.catch_up(cluster.nodes)
    assert writers.other_answers == []
    assert follower.seen == writers.acknowledged


def test_waiting_feeds_on_all_nodes_are_woken_by_a_write_through_one(cluster, cluster_db):
    # The heartbeat means that the feeds never time out.
    waiting = {"feed": "longpoll", "since": ok(cluster_db.get(""))["update_seq"], "heartbeat": 3_600_000}
    routes = [cluster_db.via(node) for node in cluster]
    with ThreadPoolExecutor() as pool:
        for number in range(9):
            feeds = [pool.submit(db.get, "_changes", params=waiting) for db in routes]
            routes[number % 3].save({"_id": f"doc{number}"})
            pages = [ok(feed.result()) for feed in feeds]
            assert [[row["id"] for row in page["results"]] for page in pages] == [[f"doc{number}"]] * 3
            waiting["since"] = pages[number % 3]["last_seq"]


def test_a_cookie_from_one_node_is_good_on_all(cluster):
    login = cluster[0].client().post("/_session", json={"name": ADMIN[0], "password": ADMIN[1]})
    cookie = {"Cookie": f"AuthSession={login.cookies['AuthSession']}"}
    for node in cluster:
        assert ok(node.client(headers=cookie).get("/_session"))["userCtx"]["name"] == ADMIN[0]


def test_all_nodes_agree_on_members_and_placement_and_n_is_capped(cluster):
    names = [node.name for node in cluster]
    db = cluster.create_db(q=10, n=5)
    for node in cluster:
        assert ok(node.http.get("/_membership")) == {"all_nodes": names, "cluster_nodes": names}
        assert ok(db.via(node).get(""))["cluster"]["n"] == 3
        shard = ok(db.via(node).get("_shards/doc_id"))
        assert (shard["range"], sorted(shard["nodes"])) == ("7ffffffd-99999995", names)
    db.drop()
