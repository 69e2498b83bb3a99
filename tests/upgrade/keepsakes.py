"""One of every kind of data that a cluster keeps, and the check that each is still there and still works."""

from tests.harness import Cluster, Node, eventually, ok, refused
from tests.harness.users import add_user

_PHOTO = bytes(range(256)) * 1500
"""More than one stored chunk."""
_TEXT = b"Text is stored compressed. " * 200
_VIEWS = {"by_n": {"map": "function (doc) { if (doc.n) emit(doc.n % 7, doc.n); }", "reduce": "_sum"}}
_VALIDATE = "function (doc) { if (doc.banned) throw({forbidden: 'banned'}); }"
_INDEX = {"index": {"fields": ["n"]}, "ddoc": "mango", "name": "n"}
_FIND = {"selector": {"n": {"$gt": 30}}, "sort": ["n"], "limit": 5}
_PATHS = (
    "/kept/_all_docs?include_docs=true&conflicts=true",
    "/kept/torn?open_revs=all&revs=true",
    "/kept/doc01?open_revs=all&revs=true",
    "/kept/doc03?revs=true",
    "/kept/files?attachments=true",
    "/kept/_local/checkpoint",
    "/kept/_local_docs",
    "/kept/_purged_infos",
    "/kept/_design/app/_view/by_n?reduce=false",
    "/kept/_design/app/_view/by_n?group=true",
    "/kept/_index",
    "/kept/_security",
    "/kept/_revs_limit",
    "/kept/_auto_purge",
    "/parted/_partition/red/_all_docs?include_docs=true",
    "/parted/_partition/red/_design/app/_view/by_n",
    "/expiring/_ttl",
    "/_replicator/mirror",
    "/_node/_local/_config/couchdb/max_document_size",
)


class Keepsakes:
    def __init__(self, cluster: Cluster) -> None:
        node = cluster[0]
        self._user, self._stranger = add_user(node, "staff"), add_user(node)
        self._write_documents(node)
        parted = node.create_db("parted", q=2, partitioned=True)
        parted.save_all({"_id": f"{key}:{n}", "n": n} for key in ("red", "blue") for n in range(5))
        parted.save({"_id": "_design/app", "views": _VIEWS})
        ok(node.create_db("expiring", q=1).put("_ttl", json={"field": "until"}))
        self._replicate(node)
        ok(node.http.put("/_cluster/config/couchdb/max_document_size", json="5000000"))
        ok(node.http.put("/_node/_local/_config/vendor/site", json="first"))
        self._configured = node
        login = node.client().post("/_session", json={"name": self._user[0], "password": self._user[1]})
        self._cookie = {"cookie": f"AuthSession={login.cookies['AuthSession']}"}
        cluster.wait_settled()
        self._token = ok(node.http.get("/kept/_changes"))["last_seq"]
        self._after_token = sorted(node.db("kept").save_all({"_id": f"late{n}"} for n in range(5)))
        cluster.wait_settled()
        self._bookmark = ok(node.http.post("/kept/_find", json=_FIND))["bookmark"]
        self._answers = self._ask(node)
        self._checks = 0

    def _write_documents(self, node: Node) -> None:
        db = node.create_db("kept", q=2, n=2)
        revs = db.save_all({"_id": f"doc{n:02}", "n": n, "text": "é☃"} for n in range(50))
        branches = [{"_id": "torn", "_rev": f"1-{side * 32}", "side": side} for side in "ab"]
        ok(db.post("_bulk_docs", json={"docs": branches, "new_edits": False}))
        ok(db.delete("doc01", params={"rev": revs["doc01"]}))
        ok(db.post("_purge", json={"doc02": [revs["doc02"]]}))
        db.save({"_id": "doc03", "_rev": revs["doc03"], "n": 300})
        rev = ok(db.put("files/photo", content=_PHOTO, headers={"content-type": "image/png"}))["rev"]
        ok(db.put("files/text", params={"rev": rev}, content=_TEXT, headers={"content-type": "text/plain"}))
        ok(db.put("_local/checkpoint", json={"at": 7}))
        db.save({"_id": "_design/app", "views": _VIEWS, "validate_doc_update": _VALIDATE})
        ok(db.post("_index", json=_INDEX))
        ok(db.put("_security", json={"members": {"roles": ["staff"]}}))
        ok(db.put("_revs_limit", json=77))
        ok(db.put("_auto_purge", json={"deleted_document_ttl": "30_days"}))

    def _replicate(self, node: Node) -> None:
        source, target = node.create_db("source", q=1), node.create_db("target", q=1)
        job = {"source": source.admin_url, "target": target.admin_url, "continuous": True}
        ok(node.http.put("/_replicator/mirror", json=job))

    def _ask(self, node: Node) -> dict[str, object]:
        http = node.http
        answers = {path: ok(http.get(path, headers={"accept": "application/json"})) for path in _PATHS}
        info, changes = ok(http.get("/kept")), ok(http.get("/kept/_changes?style=all_docs"))["results"]
        return answers | {
            "counts": (info["doc_count"], info["doc_del_count"]),
            "changes": {row["id"]: (row["changes"], row.get("deleted")) for row in changes},
            "found": ok(http.post("/kept/_find", json=_FIND))["docs"],
            "next page": ok(http.post("/kept/_find", json=_FIND | {"bookmark": self._bookmark}))["docs"],
        }

    def check(self, cluster: Cluster) -> None:
        for node in cluster:
            for question, answer in self._ask(node).items():
                assert answer == self._answers[question], f"{question} through {node.name}"
            self._check_use(node)
        assert ok(self._configured.http.get("/_node/_local/_config/vendor/site")) == "first"
        self._check_background_work(cluster[0])

    def _check_use(self, node: Node) -> None:
        db = node.db("kept")
        assert (db.get("files/photo").content, db.get("files/text").content) == (_PHOTO, _TEXT)
        since = ok(db.get("_changes", params={"since": self._token}))["results"]
        assert sorted(row["id"] for row in since) == self._after_token, f"an old token through {node.name}"
        assert refused(db.get("doc02"), 404) == "missing"
        ok(db.as_user(self._user).get("doc00"))
        ok(node.client().get("/kept/doc00", headers=self._cookie))
        refused(db.as_user(self._stranger).get("doc00"), 403)
        assert refused(db.post("", json={"banned": True}), 403) == "banned"

    def _check_background_work(self, node: Node) -> None:
        self._checks += 1
        doc_id = f"check{self._checks}"
        node.db("source").save({"_id": doc_id})
        node.db("expiring").save({"_id": doc_id, "until": 1})
        eventually(lambda: node.db("target").get(doc_id).status_code == 200, "the replication to go on")
        eventually(lambda: node.db("expiring").get(doc_id).status_code == 404, "the document to expire")
