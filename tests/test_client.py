"""Going straight to a document's lead, by the transport or by redirects."""

import asyncio
from collections import Counter

import httpx
import pytest

from couchring.client import RingTransport
from couchring.documents.paths import document_in
from tests.harness import ok, refused
from tests.harness.endpoint import ADMIN


def lead_of(cluster, db, doc_id):
    return cluster.named(ok(db.get(f"_shards/{doc_id}"))["nodes"][0])


def port_of(response):
    return response.extensions["network_stream"].get_extra_info("server_addr")[1]


@pytest.mark.parametrize(
    ("path", "doc_id"),
    [
        ("db doc", "doc"),
        ("db doc photo.png", "doc"),
        ("db _design app", "_design/app"),
        ("db _design/app logo", "_design/app"),
        ("_users _local salt", "_local/salt"),
        ("db _design app _view all", None),
        ("db _all_docs", None),
        ("db _design", None),
        ("_node one", None),
        ("db", None),
    ],
)
def test_the_document_in_a_path(path, doc_id):
    assert document_in(path.split()) == doc_id


def test_the_header_gets_a_redirect_to_the_lead(cluster, cluster_db):
    lead, header = lead_of(cluster, cluster_db, "a"), {"x-couchring-route": "redirect"}
    other = cluster_db.via(next(node for node in cluster if node is not lead))
    answer = other.put("a?w=3", json={}, headers=header)
    assert (answer.status_code, answer.headers["location"]) == (307, f"{lead.url}{other.path}/a?w=3")
    ok(lead.http.put(answer.headers["location"], json={}, headers=header), 201)
    ok(other.get("_all_docs", headers=header))
    refused(other.as_user(None).get("a", headers=header), 401)
    refused(other.get("a", headers={"x-couchring-route": "sideways"}), 400)


def test_the_async_transport_finds_the_lead_of_a_partition(cluster):
    db = cluster.create_db(q=8, partitioned=True)
    ids = [f"part{n}:a b" for n in range(12)]

    async def write():
        async with cluster[0].async_client(transport=RingTransport()) as http:
            return [port_of(await http.put(f"{db.path}/{doc_id}", json={})) for doc_id in ids]

    assert asyncio.run(write()) == [lead_of(cluster, db, doc_id).port for doc_id in ids]
    assert db.revisions().keys() == set(ids)
    db.drop()


def test_the_transport_follows_a_new_map_and_outlives_the_node_it_was_given(lab):
    cluster = lab.cluster(3)
    one, two, _ = cluster
    db = two.create_db(q=3)
    ids = [f"doc{n}" for n in range(20)]

    def leads():
        return [lead_of(cluster, db, doc_id).port for doc_id in ids]

    with httpx.Client(base_url=one.url + db.path, auth=ADMIN, transport=RingTransport()) as http:
        assert [port_of(http.put(doc_id, json={})) for doc_id in ids] == leads()
        ok(http.post("_reshard", json={"q": 7}), 202)
        cluster.wait_settled()
        ok(http.get(ids[0]))
        assert [port_of(http.get(doc_id)) for doc_id in ids] == leads()
        one.kill()
        cluster.wait_liveness()
        assert Counter(http.put(f"new-{doc_id}", json={}).status_code for doc_id in ids) == {201: 20}
    assert len(db.revisions()) == 40
