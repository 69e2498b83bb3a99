"""One use of each library, through a real node. `make test-newest` and `make test-lowest` run this."""

import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.cli.commands import contents, couchring, furnish
from tests.harness import ok, refused

KEY = ec.generate_private_key(ec.SECP256R1())


@pytest.fixture(scope="module")
def node(module_lab):
    pem = KEY.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    handlers = "{chttpd_auth, jwt_authentication_handler}, {chttpd_auth, default_authentication_handler}"
    settings = {"jwt_keys": {"ec:_default": pem.replace("\n", "\\n")}}
    node = module_lab.server(settings | {"chttpd": {"authentication_handlers": handlers}}, start=False)
    node.fork_servers = None
    return node.start()


def test_views_find_and_search(node):
    db = node.create_db(q=2)
    views = {"v": {"map": "doc => doc.word && emit(doc.word, 1)", "reduce": "(keys, values) => sum(values)"}}
    texts = {"t": {"index": "function (doc) { if (doc.word) index('text', 'word', doc.word) }"}}
    db.save_all({"_id": str(n), "word": word} for n, word in enumerate(("f", "É", "d", "d")))
    db.save({"_id": "_design/a", "views": views, "nouveau": texts})
    rows = ok(db.get("_design/a/_view/v?group=true"))["rows"]
    assert [(row["key"], row["value"]) for row in rows] == [("d", 2), ("É", 1), ("f", 1)]
    found = ok(db.post("_find", json={"selector": {"word": {"$regex": "^(?=f)"}}}))["docs"]
    assert [doc["_id"] for doc in found] == ["0"]
    assert [hit["id"] for hit in ok(db.get("_design/a/_nouveau/t?q=word:é"))["hits"]] == ["1"]
    assert [row["id"] for row in ok(db.get("_all_docs?descending=true&startkey=%221%22"))["rows"]] == [
        "1",
        "0",
    ]


def test_patches_forms_tokens_and_metrics(node):
    db = node.create_db()
    db.save({"_id": "a", "list": [1]})
    headers = {"content-type": "application/json-patch+json"}
    steps = [{"op": "add", "path": "/list/-", "value": 2}, {"op": "copy", "from": "/list", "path": "/twin"}]
    rev = ok(db.patch("a", json=steps, headers=headers), 201)["rev"]
    refused(db.patch("a", json=[{"op": "remove", "path": "/list/9"}], headers=headers), 409)
    files = {"_attachments": ("note.txt", b"hello", "text/plain")}
    ok(db.post("a", data={"_rev": rev}, files=files, headers={"referer": db.url}), 201)
    assert (ok(db.get("a"))["twin"], db.get("a/note.txt").text) == ([1, 2], "hello")
    token = jwt.encode({"sub": "ann", "exp": time.time() + 3600}, KEY, "ES256")
    session = node.client().get("/_session", headers={"authorization": f"Bearer {token}"})
    assert ok(session)["userCtx"]["name"] == "ann"
    assert 'couchring_responses_total{status="409"} 1.0' in node.http.get("/_node/_local/_prometheus").text


def test_replication_an_encrypted_backup_and_a_restart(node, tmp_path):
    db, restored, replica = node.create_db(), node.db("restored"), node.create_db()
    furnish(db, large=300_000)
    for verb, each in (("backup", db), ("restore", restored)):
        done = couchring(
            verb, each.admin_url, "--repo", tmp_path / "repo", COUCHRING_BACKUP_PASSPHRASE="words"
        )
        assert done.status == 0, done.errors
    ok(
        node.http.post(
            "/_replicate", json={"source": db.admin_url, "target": replica.admin_url, "doc_ids": ["large"]}
        )
    )
    node.restart()
    assert contents(restored) == contents(db)
    assert replica.get("large/a.png").content == db.get("large/a.png").content


def test_a_wrong_command_gets_one_line():
    assert "No such command" in couchring("unknown").complaint(2)
