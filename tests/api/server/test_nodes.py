from tests.harness.checks import ok, refused
from tests.harness.users import add_user


def test_each_node_counts_its_own_requests(cluster):
    one, two, _ = cluster

    def counts():
        path = "_stats/couchdb/httpd_status_codes/405/value"
        return [ok(one.http.get(f"/_node/{node.name}/{path}")) for node in cluster]

    before = counts()
    refused(two.http.delete("/_up"), 405)
    assert [after - count for after, count in zip(counts(), before, strict=True)] == [0, 1, 0]
    assert ok(two.http.get("/_node/_local")) == {"name": two.name}
    assert ok(two.http.get("/_node/_local/_stats/no/such")) is None
    times = ok(two.http.get("/_node/_local/_stats"))["couchdb"]["request_time"]["value"]
    assert 0 < times["min"] <= times["median"] <= times["max"]


def test_the_metrics_role_reads_measurements_and_nothing_else(server):
    monitor = server.client(add_user(server, "_metrics"))
    assert ok(monitor.get("/_node/_local/_system"))["memory"]["processes"] > 10**7
    assert ok(monitor.get("/_node/_local/_stats"))["couchdb"]["auth_cache_hits"]["value"] > 0
    refused(monitor.get("/_node/_local/_config"), 401)
    refused(monitor.get("/_node/_local/_versions"), 401)
    assert ok(server.http.get("/_node/_local/_versions"))["javascript_engine"]["name"] == "quickjs"
