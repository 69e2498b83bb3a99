"""IBM's SDK, unmodified, through the balancer. It logs in with a cookie and gzips its requests."""

import io
import itertools

import pytest
from ibm_cloud_sdk_core import ApiException
from ibmcloudant import ChangesFollower, CloudantV1, CouchDbSessionAuthenticator
from ibmcloudant.cloudant_v1 import BulkDocs, BulkGetQueryDocument, Document

from tests.harness import ADMIN


@pytest.fixture
def sdk(balancer, name):
    sdk = CloudantV1(CouchDbSessionAuthenticator(*ADMIN))
    sdk.set_service_url(balancer.url)
    sdk.put_database(name, q=4)
    yield sdk
    sdk.get_http_client().close()


def status_of(call, *arguments, **options):
    with pytest.raises(ApiException) as raised:
        call(*arguments, **options)
    return raised.value.status_code


def test_server_and_database(sdk, name):
    assert sdk.get_server_information().get_result()["version"] == "3.5.0"
    assert sdk.get_session_information().get_result()["userCtx"]["name"] == ADMIN[0]
    assert name in sdk.get_all_dbs().get_result()
    assert sdk.post_dbs_info([name]).get_result()[0]["info"]["cluster"]["q"] == 4
    assert len(sdk.get_shards_information(name).get_result()["shards"]) == 4
    assert status_of(sdk.put_database, name) == 412
    sdk.delete_database(name)
    assert status_of(sdk.head_database, name) == 404


def test_documents_and_attachments(sdk, name):
    doc_id = "a/b c+é"
    first = sdk.put_document(name, doc_id, Document(colour="red")).get_result()["rev"]
    assert status_of(sdk.put_document, name, doc_id, Document(colour="blue")) == 409
    assert sdk.head_document(name, doc_id).get_headers()["ETag"] == f'"{first}"'

    text = b"0123456789" * 1000
    attached = sdk.put_attachment(
        name, doc_id, "n.bin", io.BytesIO(text), "application/octet-stream", rev=first
    )
    assert sdk.get_attachment(name, doc_id, "n.bin").get_result().content == text
    doc = Document.from_dict(sdk.get_document(name, doc_id, attachments=True).get_result())
    assert (doc.colour, doc._attachments["n.bin"].data) == ("red", text)

    sdk.delete_document(name, doc_id, rev=attached.get_result()["rev"])
    assert status_of(sdk.get_document, name, doc_id) == 404
    sdk.put_local_document(name, "mark", Document(at=5))
    assert sdk.get_local_document(name, "mark").get_result()["at"] == 5


def test_bulk_requests_and_following_changes(sdk, name):
    ids = [f"doc{number:03}" for number in range(120)]
    results = sdk.post_bulk_docs(name, BulkDocs([Document(_id=doc_id) for doc_id in ids])).get_result()
    assert [result["id"] for result in results if result["ok"]] == ids

    page = sdk.post_all_docs(name, start_key="doc100", limit=3, include_docs=True).get_result()
    assert (page["total_rows"], [row["doc"]["_id"] for row in page["rows"]]) == (120, ids[100:103])
    fetched = sdk.post_bulk_get(name, [BulkGetQueryDocument("doc007")]).get_result()["results"]
    assert fetched[0]["docs"][0]["ok"]["_rev"] == results[7]["rev"]

    changes = itertools.islice(ChangesFollower(sdk, db=name, error_tolerance=0).start_one_off(), 1000)
    assert sorted(change.id for change in changes) == ids


def test_views_and_mango(sdk, name):
    docs = [Document(_id=f"doc{number}", size=number, odd=number % 2) for number in range(10)]
    sdk.post_bulk_docs(name, BulkDocs(docs))
    view = {"map": "function (doc) { emit(doc.odd, doc.size) }", "reduce": "_sum"}
    sdk.put_design_document(name, "app", {"views": {"sizes": view}})
    rows = sdk.post_view(name, "app", "sizes", group=True).get_result()["rows"]
    assert rows == [{"key": 0, "value": 20}, {"key": 1, "value": 25}]

    sdk.post_index(name, {"fields": [{"size": "asc"}]})
    query = {"selector": {"size": {"$gt": 4}}, "sort": [{"size": "asc"}], "limit": 3}
    first = sdk.post_find(name, **query).get_result()
    second = sdk.post_find(name, bookmark=first["bookmark"], **query).get_result()
    assert [doc["size"] for doc in first["docs"] + second["docs"]] == [5, 6, 7, 8, 9]
