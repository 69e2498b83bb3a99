"""Clients of the main database. Each request goes to any node, as it would behind a balancer."""

import asyncio
from base64 import b64encode
from itertools import count
from typing import Any

from tests.simulation.census import count_disks
from tests.simulation.client import Exchange
from tests.simulation.cluster import MAIN, Cluster
from tests.simulation.history import Echo, Page, Read, Write
from tests.simulation.machine import Machine

HOT = [f"hot-{number}" for number in range(4)]
OLD = [f"old-{number}" for number in range(16)]
"""Written and followed before the first fault, and never again."""


def attachment_of(mark: int) -> bytes:
    return b"attachment %d" % mark


class Workload:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._random, self._history = cluster, cluster.random, cluster.history
        self._marks = count(1)
        self._revs: dict[str, str] = {}
        """The latest that any client has heard of."""
        self._attached: list[tuple[Exchange, str, int]] = []
        self._tokens: dict[str, str] = {}
        self.key = b""
        self._indexed = False

    async def prepare(self, q: int, indexed: bool = False) -> None:
        cluster = self._cluster
        await cluster.demand("PUT", f"/{MAIN}?q={q}")
        self.key, self._indexed = cluster.database().key, indexed
        if indexed:
            index = {"index": {"fields": ["mark"]}, "ddoc": "marks"}
            await cluster.demand("POST", f"/{MAIN}/_index", index)
        await self.bulk(OLD + HOT)

    async def act(self) -> None:
        weights = {
            self.create: 6,
            self.update: 4,
            self.race: 2,
            self.bulk: 1,
            self.replicate: 0.5,
            self.purge: 1,
            self.read: 2,
            self.read_attachment: 1,
            self.listing: 1,
            self.compact: 0.2,
        }
        await self._random.choices(list(weights), list(weights.values()))[0]()

    # Writes

    async def put(
        self,
        doc: str,
        parent: str = "",
        deleted: bool = False,
        attach: bool = False,
        via: Machine | None = None,
    ) -> Write:
        mark = next(self._marks)
        body: dict[str, Any] = {"mark": mark, "_deleted": deleted} | ({"_rev": parent} if parent else {})
        if attach:
            body["_attachments"] = {"file": {"data": b64encode(attachment_of(mark)).decode()}}
        exchange = await self._request("PUT", doc, body, via)
        rev = exchange.json["rev"] if exchange.status in (201, 202) else ""
        return self._record([Write(exchange, doc, parent, mark, deleted, exchange.status, rev)])[0]

    async def create(self) -> None:
        doc, attach = f"once-{next(self._marks)}", self._random.random() < 0.25
        write = await self.put(doc, attach=attach)
        if attach and write.status == 201:
            self._attached.append((write.exchange, doc, write.mark))
        await self._look_back(doc)

    async def update(self) -> None:
        doc, random = self._random.choice(HOT), self._random.random
        parent = self._revs.get(doc, "")
        write = await self.put(doc, parent, deleted=bool(parent) and random() < 0.15, attach=random() < 0.1)
        await (self.read(doc) if write.status == 409 else self._look_back(doc))

    async def race(self) -> None:
        doc = self._random.choice([*HOT, f"raced-{next(self._marks)}"])
        await asyncio.gather(*(self.put(doc, self._revs.get(doc, "")) for _ in range(3)))
        await self.read(doc)

    async def bulk(self, ids: list[str] | None = None) -> None:
        ids = ids or [f"once-{next(self._marks)}" for _ in range(4)]
        docs = [{"_id": doc, "mark": next(self._marks)} for doc in ids]
        exchange = await self._request("POST", "_bulk_docs", {"docs": docs})
        rows = exchange.json if exchange.status in (201, 202) else [{}] * len(docs)
        writes = []
        for doc, row in zip(docs, rows, strict=True):
            status = 409 if row.get("error") == "conflict" else exchange.status
            writes.append(Write(exchange, doc["_id"], "", doc["mark"], False, status, row.get("rev", "")))
        self._record(writes)

    async def replicate(self) -> None:
        """A branch made elsewhere, which becomes a conflict."""
        doc, mark = self._random.choice(HOT), next(self._marks)
        rev = f"{self._random.randint(1, 6)}-{mark:032x}"
        body = {"docs": [{"_id": doc, "_rev": rev, "mark": mark}], "new_edits": False}
        exchange = await self._request("POST", "_bulk_docs", body)
        self._record([Write(exchange, doc, None, mark, False, exchange.status, rev)])

    async def purge(self) -> None:
        doc = f"purged-{next(self._marks)}"
        write = await self.put(doc)
        if write.rev and self._random.random() < 0.5:
            write = await self.put(doc, write.rev)
        if write.rev:
            await self._cluster.idle(self._random.random() * 0.3)
            # Noted first, since the revision may be gone from the moment that the request is sent.
            self._history.purges.append((write.exchange, doc, []))
            exchange = await self._request("POST", "_purge", {doc: [write.rev]})
            if exchange.status == 201:
                self._history.purges.append((exchange, doc, exchange.json["purged"][doc]))

    async def compact(self) -> None:
        await self._request("POST", "_compact", {}, counts=False)

    # Reads

    async def read(self, doc: str | None = None, via: Machine | None = None) -> Exchange:
        doc = doc or self._random.choice(HOT)
        exchange = await self._request("GET", f"{doc}?deleted=true", via=via)
        if exchange.status == 200:
            found = exchange.json
            self._history.reads.append(Read(exchange, "document", {doc: found["_rev"]}, doc))
            self._revs[doc] = "" if found.get("_deleted") else found["_rev"]
        elif exchange.status == 404:
            self._history.reads.append(Read(exchange, "document", {}, doc))
        return exchange

    async def read_attachment(self) -> None:
        if self._attached:
            written, doc, mark = self._random.choice(self._attached[-3:])
            read = await self._request("GET", f"{doc}/file")
            if read.status in (200, 404):
                self._history.echoes.append(Echo("attachment", written, read, attachment_of(mark), read.body))

    async def listing(self, via: Machine | None = None) -> None:
        if self._indexed and self._random.random() < 0.5:
            query = {"selector": {"mark": {"$gt": 0}}, "fields": ["_id", "_rev"], "limit": 10_000}
            exchange = await self._request("POST", "_find", query, via)
            rows = exchange.json["docs"] if exchange.status == 200 else None
            winners = {row["_id"]: row["_rev"] for row in rows or ()}
        else:
            exchange = await self._request("GET", "_all_docs", via=via)
            rows = exchange.json["rows"] if exchange.status == 200 else None
            winners = {row["id"]: row["value"]["rev"] for row in rows or ()}
        if rows is not None:
            self._history.reads.append(Read(exchange, "listing", winners))

    async def follow(self, follower: str, to_end: bool = False, via: Machine | None = None) -> bool:
        """One page of the changes feed. Says whether it reached the end."""
        random = self._random
        limit = None if to_end else random.choice([None, None, 1, 3, 10])
        query = f"style=all_docs&since={self._tokens.get(follower, 0)}" + (f"&limit={limit}" if limit else "")
        waits = not to_end and random.random() < 0.3
        exchange = await self._request(
            "GET", f"_changes?{query}" + "&feed=longpoll&timeout=500" * waits, via=via
        )
        if exchange.status != 200:
            return False
        page = exchange.json
        results, token = page["results"], page["last_seq"]
        complete = limit is None and not waits
        if results and not to_end and random.random() < 0.3:
            # A replicator that dies goes on from the token of some row.
            results = results[: random.randint(1, len(results))]
            token, complete = results[-1]["seq"], False
        self._tokens[follower] = token
        rows = [(row["id"], [change["rev"] for change in row["changes"]]) for row in results]
        self._history.feeds[follower].append(Page(exchange, rows, complete))
        return complete

    async def _look_back(self, doc: str) -> None:
        chance = self._random.random()
        if chance < 0.5:
            await (self.read(doc) if chance < 0.35 else self.listing())

    async def _request(
        self, method: str, path: str, body: Any = None, via: Machine | None = None, counts: bool = True
    ) -> Exchange:
        exchange = await self._cluster.request(method, f"/{MAIN}/{path}", body, via)
        if counts:
            self._history.on_data_path.append(exchange)
        return exchange

    def _record(self, writes: list[Write]) -> list[Write]:
        self._history.writes += writes
        count_disks(self._cluster, self.key, writes)
        for write in writes:
            if write.status in (201, 202) and write.parent is not None:
                self._revs[write.doc] = "" if write.deleted else write.rev
        return writes
