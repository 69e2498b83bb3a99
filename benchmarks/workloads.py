"""Workloads on a database of sensor readings. Each checks its answers, and gives a rate."""

import json
import random
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, cycle
from typing import Any
from urllib.parse import quote

import httpx
import msgspec

from benchmarks.load import Rate, hammer, hammer_while, head_for

CONNECTIONS = 48
STATIONS = 100
BATCH = 1000
VIEW = {
    "map": "function (doc) { if (doc.station) emit([doc.station, doc.at], doc.level); }",
    "reduce": "_sum",
}
SEARCH = """function (doc) {
  index("text", "about", doc.station + "t" + Math.floor(doc.at / 10) + " " + doc.device.serial);
  index("double", "level", doc.level, {store: true});
}"""


def reading(number: int) -> dict[str, Any]:
    """About 400 bytes. Station and time follow from the number, so that every answer can be foretold."""
    chance = random.Random(number)
    return {
        "station": f"s{number % STATIONS:02}",
        "at": number // STATIONS,
        "level": level(number),
        "checked": number % 4 == 0,
        "device": {"serial": chance.randbytes(6).hex(), "firmware": number % 7},
        "probes": [{"name": f"p{n}", "volts": chance.randrange(5000) / 1000, "gain": n} for n in range(3)],
        "signature": chance.randbytes(72).hex(),
    }


def level(number: int) -> int:
    return number * 7919 % 1000


def label(number: int) -> str:
    """A word that the search index has for ten readings."""
    return f"s{number % STATIONS:02}t{number // STATIONS // 10}"


def doc_id(number: int) -> str:
    return f"r{number:08}"


class Workloads:
    NAMES = (
        *("bulk_write", "doc_read", "all_docs_scan", "changes_scan", "view_build", "view_page"),
        *("view_reduce", "mango_build", "mango_find", "doc_write", "db_create"),
    )
    """In the order in which they must run."""
    REPEATABLE = ("doc_read", "view_page", "view_reduce", "mango_find", "doc_write")

    def __init__(self, urls: Sequence[str], q: int, documents: int, seconds: float) -> None:
        for url in urls:
            head_for(url)
        self.urls, self.documents, self.seconds = urls, documents, seconds
        self.connections = CONNECTIONS
        self.db = f"/bench-{time.time_ns()}"
        self._turn = cycle(urls)
        self._http = httpx.Client(timeout=3600, trust_env=False, headers={"content-type": "application/json"})
        self._chance = random.Random(0)
        self.call("PUT", f"{self.db}?q={q}")

    def close(self) -> None:
        self.call("DELETE", self.db)
        self._http.close()

    def call(self, method: str, path: str, body: Any = None) -> bytes:
        content = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
        for _ in range(100):
            response = self._http.request(method, next(self._turn) + path, content=content)
            # CouchDB gives up on a query whose index takes long, and goes on building it.
            if not (response.status_code == 500 and b'"timeout"' in response.content):
                break
        if not response.is_success:
            raise SystemExit(f"{method} {path}: {response.status_code} {response.text[:300]}")
        return response.content

    def bulk_write(self) -> Rate:
        numbers = self._chance.sample(range(self.documents), self.documents)
        batches = (numbers[at : at + BATCH] for at in range(0, len(numbers), BATCH))
        bodies = [
            msgspec.json.encode({"docs": [{"_id": doc_id(n), **reading(n)} for n in each]})
            for each in batches
        ]
        with ThreadPoolExecutor(4) as pool:
            return self._timed(
                lambda: list(pool.map(lambda body: self.call("POST", self.db + "/_bulk_docs", body), bodies)),
                lambda answers: sum("ok" in row for each in answers for row in json.loads(each)),
            )

    def ask_for_a_document(self) -> tuple[str, str, bytes, bytes]:
        name = doc_id(self._chance.randrange(self.documents))
        return "GET", f"{self.db}/{name}", b"", f'"_id":"{name}"'.encode()

    def doc_read(self) -> Rate:
        return hammer(self.urls, self.ask_for_a_document, self.connections, self.seconds)

    def all_docs_scan(self) -> Rate:
        return self._timed(
            lambda: self.call("GET", self.db + "/_all_docs?include_docs=true"),
            lambda text: text.count(b'"signature"'),
        )

    def changes_scan(self) -> Rate:
        return self._timed(
            lambda: self.call("GET", self.db + "/_changes"),
            lambda text: len({row["id"] for row in msgspec.json.decode(text)["results"]}),
        )

    def view_build(self) -> Rate:
        def build() -> bytes:
            self.call("PUT", self.db + "/_design/levels", {"views": {"by_time": VIEW}})
            return self.call("GET", self.db + "/_design/levels/_view/by_time?reduce=false&limit=1")

        return self._timed(build, lambda text: json.loads(text)["total_rows"])

    def view_page(self) -> Rate:
        def ask() -> tuple[str, str, bytes, bytes]:
            station, at, path = self._place()
            return (
                "GET",
                path + "&reduce=false&limit=20",
                b"",
                doc_id((at + 19) * STATIONS + station).encode(),
            )

        return hammer(self.urls, ask, self.connections, self.seconds)

    def view_reduce(self) -> Rate:
        times = self.documents // STATIONS
        in_order = (level(at * STATIONS + station) for station in range(STATIONS) for at in range(times))
        before = [0, *accumulate(in_order)]

        def ask() -> tuple[str, str, bytes, bytes]:
            station, at, path = self._place()
            return "GET", path, b"", b'"value":%d}' % (before[-1] - before[station * times + at])

        return hammer(self.urls, ask, self.connections, self.seconds)

    def mango_build(self) -> Rate:
        def build() -> bytes:
            self.call("POST", self.db + "/_index", {"index": {"fields": ["station", "at"]}})
            query = {"selector": {"station": "s01", "at": {"$gte": 0}}, "limit": 1, "allow_fallback": False}
            return self.call("POST", self.db + "/_find", query)

        return self._timed(
            build, lambda text: self.documents * (json.loads(text)["docs"][0]["_id"] == doc_id(1))
        )

    def mango_find(self) -> Rate:
        def ask() -> tuple[str, str, bytes, bytes]:
            station, at, _ = self._place()
            query = b'{"selector":{"station":"s%02d","at":{"$gt":%d}},"limit":10}' % (station, at)
            return "POST", self.db + "/_find", query, doc_id((at + 10) * STATIONS + station).encode()

        return hammer(self.urls, ask, self.connections, self.seconds)

    def search_build(self) -> Rate:
        def build() -> bytes:
            self.call("PUT", self.db + "/_design/words", {"nouveau": {"all": {"index": SEARCH}}})
            return self.call("GET", self.db + "/_design/words/_nouveau/all?q=*:*&limit=1")

        return self._timed(build, lambda text: json.loads(text)["total_hits"])

    def search_query(self) -> Rate:
        def ask() -> tuple[str, str, bytes, bytes]:
            number = self._chance.randrange(self.documents - 20 * STATIONS)
            path = f"{self.db}/_design/words/_nouveau/all?q=about:{label(number)}&limit=10"
            return "GET", path, b"", doc_id(number).encode()

        return hammer(self.urls, ask, self.connections, self.seconds)

    def indexed_count(self) -> Rate:
        """Documents a second, with the index of `mango_build`."""
        selector = {"station": {"$gte": "s00"}, "at": {"$exists": True}}
        return self._timed(
            lambda: self.call(
                "POST", self.db + "/_aggregate", {"selector": selector, "allow_fallback": False}
            ),
            lambda text: json.loads(text)["rows"][0]["values"]["count"],
        )

    def drop_search_index(self) -> None:
        path = self.db + "/_design/words"
        self.call("DELETE", f"{path}?rev={json.loads(self.call('GET', path))['_rev']}")

    def doc_write(self) -> Rate:
        rest = msgspec.json.encode(reading(0))[1:]

        def ask() -> tuple[str, str, bytes, bytes]:
            return "POST", self.db, b'{"nonce":%d,%b' % (self._chance.getrandbits(40), rest), b'"rev":"1-'

        return hammer(self.urls, ask, self.connections, self.seconds)

    def db_create(self) -> Rate:
        paths = [f"{self.db}-{number}" for number in range(96)]
        unmade, under_way = list(paths), len(self.urls) * 2

        def ask() -> tuple[str, str, bytes, bytes]:
            return "PUT", unmade.pop(), b"", b'"ok"'

        rate = hammer_while(self.urls, ask, max(under_way, 4), lambda: bool(unmade))
        for path in paths:
            self.call("DELETE", path)
        return Rate(rate.per_second)

    def _place(self) -> tuple[int, int, str]:
        """A station, a time with twenty readings after it, and the view from there on."""
        station, at = (
            self._chance.randrange(STATIONS),
            self._chance.randrange(self.documents // STATIONS - 20),
        )
        key = quote(f'["s{station:02}",{at}]')
        return station, at, f"{self.db}/_design/levels/_view/by_time?startkey={key}"

    def _timed(self, work: Callable[[], Any], count: Callable[[Any], int]) -> Rate:
        began = time.perf_counter()
        answer = work()
        seconds = time.perf_counter() - began
        if (counted := count(answer)) != self.documents:
            raise SystemExit(f"The answer accounts for {counted} of {self.documents} documents.")
        return Rate(self.documents / seconds)
