"""Many connections at once, whose clients send too little, read nothing or hang up."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from benchmarks.abuse.scene import MEMBER, OUTSIDER, Scene, case
from tests.harness import ok


@case
def hung_up_finds(scene: Scene) -> Callable[[], None]:
    """Ten slow `_find`s, whose clients hang up after two seconds."""
    scene.db.save_all({"text": "a" * 21 + "b"} for _ in range(20_000))

    def abuse() -> None:
        query = {"selector": {"text": {"$regex": "^(a|aa)+$"}}}
        connections = [scene.post_unread("_find", query) for _ in range(10)]
        time.sleep(2)
        for connection in connections:
            connection.close()

    return abuse


@case
def silent_connections(scene: Scene) -> Callable[[], None]:
    """2,000 anonymous connections that send headers and no body."""
    head = b"POST /_session HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 100\r\n\r\n"

    def abuse() -> None:
        for _ in range(2000):
            scene.connect().sendall(head)
        ok(scene.node.client().get("/_up"))

    return abuse


@case
def large_replications(scene: Scene) -> Callable[[], None]:
    """150 continuous `_replicate` requests with a 7 MB field, from a user of no database."""
    client, filler = scene.node.client(OUTSIDER), "x" * 7_000_000

    def start(number: int) -> None:
        # A job needs its selector, and has no use for the notes.
        large = {"selector": {"text": filler}} if number % 2 else {"notes": filler}
        body = {"source": f"absent{number}", "target": "absent", "continuous": True} | large
        assert client.post("/_replicate", json=body).status_code in (202, 429)

    def abuse() -> None:
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(start, range(150)))

    return abuse


@case
def unread_bulk_gets(scene: Scene) -> Callable[[], None]:
    """`_bulk_get`s that are never read: three of 2.9 million ids, and six of as many as are allowed."""
    bodies = [b'{"docs":[%b]}' % b",".join([b'{"id":"a"}'] * count) for count in (2_900_000, 499_000)]

    def abuse() -> None:
        for body in [bodies[0]] * 3 + [bodies[1]] * 6:
            scene.post_unread("_bulk_get", body)

    return abuse


@case
def large_heads(scene: Scene) -> Callable[[], None]:
    """1,500 anonymous connections that send 1 MB of a header, and 100 that send 200,000 headers."""
    heads = [b"Long: " + b"x" * 1_000_000] * 1500 + [b"a:b\r\n" * 200_000] * 100

    def abuse() -> None:
        for head in heads:
            with suppress(ConnectionError):
                scene.connect().sendall(b"GET / HTTP/1.1\r\n" + head)
        ok(scene.node.client().get("/_up"))

    return abuse


@case
def pipelined_requests(scene: Scene) -> Callable[[], None]:
    """30 anonymous connections that send 10,000 requests each, and read no answer."""

    def abuse() -> None:
        for _ in range(30):
            scene.connect().sendall(b"GET / HTTP/1.1\r\n\r\n" * 10_000)
        time.sleep(5)

    return abuse


@case
def stalled_readers(scene: Scene) -> Callable[[], None]:
    """200 clients ask for a 7 MB document and 200 for a listing of six, and none reads its answer."""
    for number in range(6):
        scene.db.save({"_id": str(number), "text": "x" * 7_000_000})
    ok(scene.db.as_user(MEMBER).get(""))

    def abuse() -> None:
        for path in ("0", "_all_docs?include_docs=true"):
            connections = [scene.ask_unread("GET", path) for _ in range(200)]
            for connection in connections:
                assert connection.recv(12) in (b"HTTP/1.1 200", b"HTTP/1.1 503")
            for connection in connections:
                connection.close()

    return abuse


@case
def woken_feeds(scene: Scene) -> Callable[[], None]:
    """One write wakes 5,000 continuous feeds."""
    ok(scene.db.as_user(MEMBER).get(""))
    feeds = []
    for _ in range(5000):
        feeds.append(scene.ask_unread("GET", "_changes?feed=continuous&heartbeat=true"))
        feeds[-1].recv(65536)

    def abuse() -> None:
        scene.db.save({"_id": "news"})
        for feed in feeds:
            with feed.makefile("rb") as lines:
                assert any(b"news" in line for line in lines)

    return abuse


@case
def stalled_feeds(scene: Scene) -> Callable[[], None]:
    """200 continuous feeds with `include_docs` that nobody reads, and then a 7 MB document."""
    ok(scene.db.as_user(MEMBER).get(""))
    for _ in range(200):
        scene.ask_unread("GET", "_changes?feed=continuous&include_docs=true").recv(12)

    def abuse() -> None:
        scene.db.save({"text": "x" * 7_000_000})
        time.sleep(5)

    return abuse
