"""Single requests that are large, or small and about something large."""

import json
import sys
import time
from collections.abc import Callable
from statistics import median
from timeit import repeat

from benchmarks.abuse.scene import MEMBER, Scene, case
from tests.harness import ok


@case
def prolific_view(scene: Scene) -> Callable[[], None]:
    """The first 30 seconds of building a view with 10,000 rows of 300 bytes for each of 1,500 documents."""
    scene.db.save_all({} for _ in range(1500))
    source = "function (doc) { for (var i = 0; i < 10000; i++) emit(i, 'x'.repeat(300)) }"

    def abuse() -> None:
        scene.db.save({"_id": "_design/d", "views": {"v": {"map": source}}})
        scene.post_unread("_design/d/_view/v", {"limit": 1})
        time.sleep(30)
        assert any(task["changes_done"] for task in ok(scene.node.http.get("/_active_tasks")))

    return abuse


@case
def many_conflicts(scene: Scene) -> Callable[[], None]:
    """2,000 conflicting revisions of one document in one `_bulk_docs`, then read, followed and resolved."""
    db, revs = scene.db.as_user(MEMBER), [f"1-{number:032x}" for number in range(2000)]
    docs = [{"_id": "a", "_rev": rev, "tags": [rev]} for rev in revs]

    def abuse() -> None:
        assert ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}), 201) == []
        ok(
            db.post(
                "_bulk_get?revs=true&latest=true", json={"docs": [{"id": "a", "rev": rev} for rev in revs]}
            )
        )
        ok(db.get("a?open_revs=all&revs=true", headers={"Accept": "application/json"}))
        ok(db.post("_changes?style=all_docs&filter=_selector", json={"selector": {"tags": {"$size": 1}}}))
        ok(scene.db.post("_purge", json={"a": revs[:1000]}), 201)
        ok(db.post("a/_resolve", json={"revs": revs[1000:], "merge": "union"}), 201)

    return abuse


@case
def copying_patch(scene: Scene) -> Callable[[], object]:
    """A JSON Patch of 100 `copy` operations on a 0.9 MB document."""
    scene.db.save({"_id": "a", "list": [{"n": number} for number in range(75_000)]})
    patch = json.dumps([{"op": "copy", "from": "/list", "path": "/copy"}] * 100)
    db, headers = scene.db.as_user(MEMBER), {"Content-Type": "application/json-patch+json"}
    return lambda: ok(db.patch("a", content=patch, headers=headers), 201)


@case
def keys_of_large_documents(scene: Scene) -> Callable[[], None]:
    """`_all_docs` with the key of a 7 MB document 1,000 times, and `_revs_diff` of 100 such documents."""
    db, text = scene.db.as_user(MEMBER), "x" * 7_000_000
    revs = {str(number): [scene.db.save({"_id": str(number), "text": text})] for number in range(100)}

    def abuse() -> None:
        ok(db.post("_all_docs", json={"keys": ["0"] * 1000}))
        assert ok(db.post("_revs_diff", json=revs)) == {}

    return abuse


@case
def document_of_many_values(scene: Scene) -> Callable[[], object]:
    """A 7 MB document of 400,000 points."""
    text = json.dumps({"points": [[number / 8, 0.25] for number in range(400_000)]})
    db = scene.db.as_user(MEMBER)
    return lambda: ok(db.put("a", content=text), 201)


@case
def many_validators(scene: Scene) -> Callable[[], None]:
    """Writes that pass 32, 33 and 100 validation functions. It prints how long one takes."""
    db = scene.db.as_user(MEMBER)

    def abuse() -> None:
        for had, count in ((0, 32), (32, 33), (33, 100)):
            scene.db.save_all(
                {"_id": f"_design/{number}", "validate_doc_update": f"function () {{ return {number} }}"}
                for number in range(had, count)
            )
            ms = median(repeat(lambda: db.save({}), number=1, repeat=30)) * 1000
            print(f"A write with {count} validation functions: {ms:.1f} ms", file=sys.stderr)

    return abuse


@case
def large_conflicts(scene: Scene) -> Callable[[], None]:
    """As many conflicts of 7 MB as a document takes, of 100, and a read of them all."""
    db, text = scene.db.as_user(MEMBER), "x" * 7_000_000
    for number in range(100):
        if db.put("a?new_edits=false", json={"_rev": f"1-{number}", "text": text}).status_code == 413:
            break
    return lambda: scene.ask_unread("GET", "a?open_revs=all").recv(12)


@case
def large_view_keys(scene: Scene) -> Callable[[], None]:
    """A view is asked for a key of 20 MB, for one of 900,000 numbers, and for 45 of 20,000 numbers."""
    scene.db.save({"_id": "_design/d", "views": {"v": {"map": "function (doc) { emit(doc.n) }"}}})
    keys = [["é" * 10_000_000], [[1] * 900_000], [[1] * 20_000] * 45]
    bodies = [json.dumps({"keys": each}, ensure_ascii=False).encode() for each in keys]

    def abuse() -> None:
        for body in bodies:
            assert scene.post_unread("_design/d/_view/v", body).recv(12)[9:] in (b"200", b"413")

    return abuse


@case
def feed_of_many_ids(scene: Scene) -> Callable[[], object]:
    """A feed for 100,000 ids, of a database with 96 shards."""
    db = scene.node.create_db("wide", q=96)
    db.save_all({} for _ in range(2000))
    body = {"doc_ids": [f"{number:032}" for number in range(100_000)]}
    return lambda: ok(db.post("_changes?filter=_doc_ids", json=body))


@case
def large_batched_writes(scene: Scene) -> Callable[[], None]:
    """200 writes of 7 MB with `batch=ok`, to a database whose validation function takes a while."""
    pause = "function () { var end = Date.now() + 100; while (Date.now() < end); throw {forbidden: 'no'} }"
    scene.db.save({"_id": "_design/d", "validate_doc_update": pause})
    db, text = scene.db.as_user(MEMBER), json.dumps({"text": "x" * 7_000_000})

    def abuse() -> None:
        for number in range(200):
            ok(db.put(f"{number}?batch=ok", content=text), 202)

    return abuse
