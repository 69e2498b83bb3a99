"""A slow disk, deleted documents, and the space of a deleted database."""

import random
import sys
import time
from base64 import b64encode
from collections.abc import Callable
from functools import partial
from statistics import median

from benchmarks.abuse.scene import MEMBER, Scene, case
from benchmarks.load import hammer
from tests.harness import bytes_in, eventually, ok

SLOW_READ_SECONDS = 0.008


def slow_down(scene: Scene, documents: int) -> list[str]:
    """Load so many documents of 1 KB, and give each node a slow disk and a cache for a tenth of them."""
    ids = [f"{number:06}" for number in range(documents)]
    for at in range(0, documents, 2000):
        scene.db.save_all({"_id": each, "text": "x" * 1000} for each in ids[at : at + 2000])
    scene.cluster.wait_settled()
    for node in scene.cluster:
        node.use_slow_disk(SLOW_READ_SECONDS, documents * 100).stop()
    scene.cluster.start()
    return ids


@case
def cold_bulk_get(scene: Scene) -> Callable[[], None]:
    """`_bulk_get` of 500 ids, an update of 500 documents, and three scans, on a disk of 8 ms a read."""
    ids, db = slow_down(scene, 20_000), scene.db.as_user(MEMBER)

    def abuse() -> None:
        found = ok(db.post("_bulk_get", json={"docs": [{"id": each} for each in ids[::40]]}))["results"]
        assert all("ok" in each["docs"][0] for each in found)
        rows = ok(db.get("_all_docs", params={"skip": 5000, "limit": 500}))["rows"]
        db.save_all({"_id": row["id"], "_rev": row["value"]["rev"]} for row in rows)
        ok(db.get("_changes", params={"include_docs": "true", "limit": 500}))
        ok(db.post("_find", json={"selector": {"_id": {"$gt": ids[-2000]}, "text": "y"}}))

    return abuse


@case
def cold_clients(scene: Scene) -> Callable[[], None]:
    """1, 4 and 16 clients read single documents from the same disk. It prints their rates."""
    ids, chance = slow_down(scene, 20_000), random.Random(1)
    urls = [scene.node.url.replace("//", f"//{':'.join(MEMBER)}@")]

    def ask() -> tuple[str, str, bytes, bytes]:
        return "GET", f"{scene.db.path}/{chance.choice(ids)}", b"", b'"_id"'

    def abuse() -> None:
        rates = {clients: round(hammer(urls, ask, clients, 3).per_second) for clients in (1, 4, 16)}
        print(f"Cold reads a second, by the number of clients: {rates}", file=sys.stderr)
        assert rates[1] < rates[4] < rates[16]

    return abuse


@case
def deleted_documents(scene: Scene) -> Callable[[], None]:
    """Scans for one row, with the first 90% of 150,000 documents deleted. It prints how long they take."""
    revs: dict[str, str] = {}
    for at in range(0, 150_000, 5000):
        revs |= scene.db.save_all({"_id": f"{number:06}"} for number in range(at, at + 5000))
    gone = [{"_id": each, "_rev": rev, "_deleted": True} for each, rev in revs.items()][:135_000]
    for at in range(0, len(gone), 5000):
        scene.db.save_all(gone[at : at + 5000])
    paths = (
        "_all_docs?limit=1",
        "_all_docs?limit=1&include_docs=true",
        "_all_docs?limit=1&descending=true&startkey=%22135000%22",
        "_changes?limit=1",
        "_conflicts?limit=1",
        "_local_docs?limit=1",
    )
    scans = {path: partial(scene.db.get, path) for path in paths}
    scans["_find"] = partial(scene.db.post, "_find", json={"selector": {}, "limit": 1})

    def abuse() -> None:
        taken: dict[str, list[float]] = {name: [] for name in scans}
        end = time.monotonic() + 15
        while time.monotonic() < end:
            for name, scan in scans.items():
                began = time.perf_counter()
                ok(scan())
                taken[name].append((time.perf_counter() - began) * 1000)
        for name, ms in taken.items():
            print(f"{name}: first {ms[0]:.1f} ms, in the end {median(ms[-9:]):.1f} ms", file=sys.stderr)

    return abuse


@case
def deleted_database(scene: Scene) -> Callable[[], None]:
    """A database of 100 MB is deleted. It prints how much of its files is left, and when."""
    chance = random.Random(1)
    for _ in range(25):
        scene.db.save_all({"text": b64encode(chance.randbytes(7500)).decode()} for _ in range(400))

    def megabytes() -> int:
        return bytes_in(scene.node.data, "data/*.ldb") >> 20

    def abuse() -> None:
        before, began = megabytes(), time.monotonic()
        ok(scene.db.delete(""))
        eventually(lambda: megabytes() < before / 10, "the space to come back")
        print(
            f"Of {before} MB, {megabytes()} are left after {time.monotonic() - began:.0f} s", file=sys.stderr
        )

    return abuse
