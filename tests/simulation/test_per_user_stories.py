"""Each user gets a private database, once, and loses it only by being deleted."""

import asyncio

from couchring.auth.per_user import PROBLEM
from couchring.cluster.tables import DATABASES
from tests.simulation.stories import story


def database_of(name, prefix="userdb-"):
    return prefix + name.encode().hex()


def owned_by(name):
    return {field: {"roles": ["_admin"], "names": [name]} for field in ("members", "admins")}


async def configure(cluster, **keys):
    for key, value in keys.items():
        await cluster.demand("PUT", f"/_cluster/config/couch_peruser/{key}", value)


async def sign_up(cluster, *names):
    # The design document of `_users` would need a JavaScript worker, which lives in real time.
    if (design := await cluster.request("GET", "/_users/_design/_auth")).status == 200:
        await cluster.demand("DELETE", f"/_users/_design/_auth?rev={design.json['_rev']}")
    docs = [
        {"_id": f"org.couchdb.user:{name}", "type": "user", "name": name, "roles": [], "password": "pw"}
        for name in names
    ]
    results = await cluster.demand("POST", "/_users/_bulk_docs", {"docs": docs})
    return {name: result["rev"] for name, result in zip(names, results, strict=True)}


async def remove(cluster, name, rev):
    await cluster.demand("DELETE", f"/_users/org.couchdb.user:{name}?rev={rev}")


async def listed(cluster, after=8):
    await asyncio.sleep(after)
    return {name for name in await cluster.demand("GET", "/_all_dbs") if not name.startswith("_")}


@story(nodes=3)
async def test_each_user_gets_one_closed_database_through_a_death_and_an_outage(cluster, one, two, three):
    names, seen = [f"user{number}é" for number in range(120)], []
    three.node.catalog.on_change(DATABASES, lambda name, _, new: seen.append((name, new.security)))
    await cluster.demand("PUT", "/_cluster/config/couchdb/default_security", "everyone")
    await sign_up(cluster, *names[:110], "x" * 116)
    await configure(cluster, enable="true")
    while not seen:
        await asyncio.sleep(0.001)
    one.crash()
    assert len(seen) < 110
    assert await listed(cluster) == set(map(database_of, names[:110]))

    cluster.etcd.set_unreachable(set(cluster.machines))
    await sign_up(cluster, *names[110:])
    assert len(await listed(cluster, after=60)) == 110
    assert two.node.problems.counts()[PROBLEM] == 1
    cluster.etcd.empty()
    cluster.etcd.set_unreachable(set())
    await cluster.boot(one)
    await asyncio.sleep(15)
    assert sorted(seen) == sorted((database_of(name), owned_by(name)) for name in names)
    assert two.node.problems.counts()[PROBLEM] == 0
    for name, status in ((names[0], 201), (names[1], 403)):
        written = await cluster.request("PUT", f"/{database_of(names[0])}/doc", {}, login=(name, "pw"))
        assert written.status == status


@story(nodes=1)
async def test_only_a_deletion_takes_a_database_and_none_is_left_public(cluster, _one):
    await cluster.demand("PUT", f"/{database_of('ann', 'u/').replace('/', '%2F')}")
    await configure(cluster, database_prefix="u/", q="2", enable="true")
    revs = await sign_up(cluster, "ann", "bob", "cy", "di", "ed")
    assert len(await listed(cluster)) == 5
    assert (cluster.database("u/616e6e").security, cluster.database("u/626f62").q) == (owned_by("ann"), 2)

    await cluster.demand("PUT", "/u%2F616e6e/_security", {"members": {"names": ["ann"]}})
    await remove(cluster, "ann", revs["ann"])
    assert len(await listed(cluster)) == 5
    assert cluster.database("u/616e6e").security == {"members": {"names": [], "roles": ["_admin"]}}

    await configure(cluster, delete_dbs="true")
    await remove(cluster, "bob", revs["bob"])
    await cluster.demand("POST", "/_users/_purge", {"org.couchdb.user:cy": [revs["cy"]]})
    await cluster.demand("DELETE", "/u%2F6564")
    kept = {database_of(name, "u/") for name in ("ann", "cy", "di")}
    assert await listed(cluster) == kept
    await configure(cluster, enable="false")
    await configure(cluster, enable="true")
    assert await listed(cluster) == kept

    await cluster.demand("DELETE", "/_users")
    await cluster.demand("PUT", "/_users")
    await asyncio.sleep(1)
    await sign_up(cluster, "flo")
    assert await listed(cluster) == kept | {database_of("flo", "u/")}


@story(nodes=3)
async def test_a_deletion_waits_for_most_copies_and_holds_up_no_other_user(cluster, _one, two, three):
    await configure(cluster, enable="true", delete_dbs="true")
    revs = await sign_up(cluster, "ann")
    assert await listed(cluster) == {database_of("ann")}
    two.crash()
    three.crash()
    await remove(cluster, "ann", revs["ann"])
    await sign_up(cluster, "bob")
    assert await listed(cluster) == {database_of("ann"), database_of("bob")}
    await cluster.boot(two)
    assert await listed(cluster) == {database_of("bob")}
