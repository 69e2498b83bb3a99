import base64
import email
import gzip
import json
import random

import pytest

from tests.harness import ok, refused

BINARY = {"content-type": "application/octet-stream"}
ACCEPT_JSON = {"accept": "application/json"}
DATA = random.Random(0).randbytes(700_000)


def parts_of(response):
    head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
    return email.message_from_bytes(head + response.content).get_payload()


def test_revision_ids_with_attachments_are_couchdbs(db):
    first = ok(db.put("a/dir/pic.bin", content=b"ABCDEFGHIJ", headers=BINARY), 201)["rev"]
    assert first == "1-d0b6e088f67bcc4ed26b38ace51b8149"
    attachments = {"dir/pic.bin": {"stub": True}, "two": {"content_type": "image/png", "data": "AAEC"}}
    second = db.save({"_id": "a", "_rev": first, "v": 1, "_attachments": attachments})
    assert second == "2-7fcf53e0dd28c5338ea3c39a1b0ef498"
    assert ok(db.delete(f"a/two?rev={second}"))["rev"] == "3-0635abcf7719ef961cc3a0eede0931ba"


def test_an_attachment_written_through_one_node_is_read_through_all(cluster):
    db = cluster.create_db(q=1, n=1)
    for writer in cluster:
        ok(db.via(writer).put(f"{writer.name}/file", content=iter([DATA[:9], DATA[9:]]), headers=BINARY), 201)
        assert all(db.via(node).get(f"{writer.name}/file").content == DATA for node in cluster)
    db.drop()


@pytest.mark.parametrize(
    ("asked", "start", "stop"),
    [("2-4", 2, 5), ("262000-530000", 262000, 530001), ("-7", 699993, 700000), ("5-", 5, 700000)],
)
def test_a_range_is_served(db, asked, start, stop):
    ok(db.put("a/file", content=DATA, headers=BINARY), 201)
    response = db.get("a/file", headers={"range": f"bytes={asked}"})
    assert (response.status_code, response.content) == (206, DATA[start:stop])
    assert response.headers["content-range"] == f"bytes {start}-{stop - 1}/700000"


def test_several_ranges_are_parts_and_one_beyond_the_end_is_refused(db):
    ok(db.put("a/file", content=b"0123456789", headers=BINARY), 201)
    assert [each.get_payload() for each in parts_of(db.get("a/file", headers={"range": "bytes=1-2,7-"}))] == [
        "12",
        "789",
    ]
    refused(db.get("a/file", headers={"range": "bytes=10-"}), 416, "requested_range_not_satisfiable")


def test_text_is_stored_gzipped_and_served_either_way(db):
    text = b"some words " * 100_000
    ok(db.put("a/page", content=text, headers={"content-type": "text/html"}), 201)
    stub = ok(db.get("a?att_encoding_info=true"))["_attachments"]["page"]
    assert (stub["length"], stub["encoding"], stub["encoded_length"] < 10_000) == (len(text), "gzip", True)
    plain, zipped = (db.get("a/page", headers={"accept-encoding": each}) for each in ("identity", "gzip"))
    assert (plain.content, zipped.content, zipped.headers["content-encoding"]) == (text, text, "gzip")
    assert plain.headers["content-security-policy"] == "sandbox"


def test_an_empty_attachment_is_kept(any_db):
    ok(any_db.put("a/empty", content=b"", headers=BINARY), 201)
    assert any_db.get("a/empty").content == b""
    assert ok(any_db.get("a?attachments=true", headers=ACCEPT_JSON))["_attachments"]["empty"]["data"] == ""


def test_a_copy_of_a_document_has_its_attachments_on_whichever_shard(any_db):
    ok(any_db.put("a/file", content=DATA, headers=BINARY), 201)
    for target in "bcdef":
        ok(any_db.request("COPY", "a", headers={"destination": target}), 201)
        assert any_db.get(f"{target}/file").content == DATA


def test_listings_and_feeds_can_carry_the_data(any_db):
    ok(any_db.put("a/file", content=DATA, headers=BINARY), 201)
    for path, rows in (("_all_docs", "rows"), ("_changes", "results")):
        (row,) = ok(any_db.get(f"{path}?include_docs=true&attachments=true"))[rows]
        assert base64.b64decode(row["doc"]["_attachments"]["file"]["data"]) == DATA


def test_attachments_follow_a_document_in_and_out(any_db):
    zipped = gzip.compress(b"words")
    follows = {
        "one": {"follows": True, "content_type": "image/png", "length": len(DATA)},
        "two": {"follows": True, "content_type": "text/plain", "length": 5, "encoding": "gzip"},
    }
    pieces = [json.dumps({"_attachments": follows}).encode(), DATA, zipped]
    body = b"".join(b"--edge\r\n\r\n" + piece + b"\r\n" for piece in pieces) + b"--edge--"
    first = ok(
        any_db.put("a", content=body, headers={"content-type": "multipart/related; boundary=edge"}), 201
    )["rev"]
    assert any_db.get("a/two").content == b"words"
    whole = any_db.get("a?attachments=true", headers={"accept": "multipart/related"})
    assert int(whole.headers["content-length"]) == len(whole.content)
    assert DATA in whole.content and zipped in whole.content

    ok(any_db.put(f"a/three?rev={first}", content=b"new", headers=BINARY), 201)
    (leaf,) = parts_of(
        any_db.get(f'a?open_revs=all&atts_since=["{first}"]', headers={"accept": "multipart/mixed"})
    )
    described, only = leaf.get_payload()
    stubs = {
        name: "stub" in each for name, each in json.loads(described.get_payload())["_attachments"].items()
    }
    assert (stubs, only.get_payload()) == ({"one": True, "two": True, "three": False}, "new")


def test_a_stub_for_nothing_is_refused_and_changes_nothing(any_db):
    rev = any_db.save({"_id": "a"})
    refused(any_db.put("a", json={"_rev": rev, "_attachments": {"x": {"stub": True}}}), 412, "missing_stub")
    assert any_db.revisions() == {"a": rev}


def test_a_form_adds_files_to_a_document(db):
    rev = db.save({"_id": "a", "v": 1})
    form = {"data": {"_rev": rev}, "files": {"_attachments": ("note.bin", b"hello", "image/png")}}
    refused(db.post("a", **form, headers={"referer": "http://127.0.0.1:1/"}), 400, "bad_request")
    ok(db.post("a", **form, headers={"referer": db.url}), 201)
    assert (db.get("a/note.bin").content, ok(db.get("a"))["v"]) == (b"hello", 1)


def test_deleting_an_attachment_needs_the_current_revision(db):
    rev = ok(db.put("a/file", content=b"x"), 201)["rev"]
    refused(db.delete("a/file"), 409, "conflict")
    assert refused(db.delete("a/file?rev=4-unknown"), 409) == "missing_rev"
    refused(db.delete(f"a/other?rev={rev}"), 404)
    ok(db.delete(f"a/file?rev={rev}&w=3"), 200)
    assert "_attachments" not in ok(db.get("a"))
