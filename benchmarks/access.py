"""What access by document costs: a user's first pull, and a write, beside the same in an ordinary database.

Run it from the repository's root: `python -m benchmarks.access`. It starts its own nodes.
"""

import json
import random
import statistics
import tempfile
import time
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import click

from benchmarks.load import hammer, head_for
from tests.harness import Database, ok
from tests.harness.lab import Lab
from tests.harness.users import user_doc

PULL_TARGET, WRITE_TARGET = 2.0, 1.5

_PASSWORD = "pear"
_PULLERS = 30
_BATCH = 1000
_ROUNDS = 3
_CONNECTIONS = 16


def name_of(user: int) -> str:
    return f"user{user:05}"


def document(number: int, user: int | None) -> dict[str, Any]:
    """Ids are scattered, so a user's documents lie together neither by id nor in the feed."""
    doc = {"_id": f"{number * 0x9E3779B97F4A7C15 % 2**64:016x}", "done": False, "number": number}
    doc["text"] = f"Note {number} of a list of things to do. " * 4
    return doc if user is None else doc | {"_access": [name_of(user)]}


def url_of(db: Database, user: int) -> str:
    return db.endpoint.url.replace("//", f"//{name_of(user)}:{_PASSWORD}@")


def first_pull(db: Database, user: int, expected: int) -> float:
    """The seconds that the requests of PouchDB's first pull take, with its batches of 100."""
    lines = head_for(url_of(db, user)).decode().splitlines()
    headers = dict(line.split(": ") for line in lines) | {"Accept": "application/json"}
    connection = HTTPConnection("127.0.0.1", db.endpoint.port)

    def ask(method: str, path: str, body: object = None) -> Any:
        connection.request(method, path, None if body is None else json.dumps(body).encode(), headers)
        return json.loads(connection.getresponse().read())

    # The first request pays for the password's hash, whichever database it is for.
    ask("GET", "/_session")
    began, since, pulled = time.perf_counter(), "0", 0
    ask("GET", db.path)
    ask("GET", f"{db.path}/_local/device")
    while (feed := ask("GET", f"{db.path}/_changes?style=all_docs&limit=100&since={since}"))["results"]:
        wanted = [{"id": row["id"], "rev": row["changes"][0]["rev"]} for row in feed["results"]]
        found = ask("POST", f"{db.path}/_bulk_get?revs=true&latest=true", {"docs": wanted})
        pulled += sum("ok" in each["docs"][0] for each in found["results"])
        since = feed["last_seq"]
        ask("PUT", f"{db.path}/_local/device", {"last_seq": since})
    seconds = time.perf_counter() - began
    connection.close()
    if pulled != expected:
        raise SystemExit(f"{name_of(user)} pulled {pulled} documents of {expected} from {db.name}.")
    return seconds


def write_rate(db: Database, user: int, addressed: bool, at_once: int, seconds: float) -> float:
    """New documents a second."""

    def ask() -> tuple[str, str, bytes, bytes]:
        docs = [document(random.getrandbits(62), user if addressed else None) for _ in range(at_once)]
        path, body = (db.path, docs[0]) if at_once == 1 else (f"{db.path}/_bulk_docs", {"docs": docs})
        return "POST", path, json.dumps(body).encode(), b'"ok":true'

    return hammer([url_of(db, user)], ask, _CONNECTIONS, seconds).per_second * at_once


def report(what: str, ordinary: float, by_document: float, cost: float, target: float) -> bool:
    print(f"| {what} | {ordinary:,.1f} | {by_document:,.1f} | {cost:.2f} | {target} |")
    return cost <= target


@click.command()
@click.option("--users", default=10_000, show_default=True)
@click.option("--documents", default=1_000_000, show_default=True, help="Dealt out evenly among the users.")
@click.option("--nodes", default=1, show_default=True)
@click.option("--q", default=2, show_default=True, help="Of every database.")
@click.option("--seconds", default=3.0, show_default=True, help="Of each round of writes.")
def main(users: int, documents: int, nodes: int, q: int, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        node = lab.server() if nodes == 1 else lab.cluster(nodes)[0]

        def database(**options: object) -> Database:
            db = node.create_db(q=q, **options)
            ok(db.put("_security", json={"members": {"roles": ["customer"]}}))
            return db

        pullers = random.Random(0).sample(range(users), min(users, _PULLERS))
        node.db("_users").save_all(user_doc(name_of(user), _PASSWORD, ("customer",)) for user in pullers)
        own = {user: database() for user in pullers}
        for user, db in own.items():
            db.save_all(document(number, None) for number in range(user, documents, users))
        shared = database(access=True)
        for start in range(0, documents, _BATCH):
            numbers = range(start, min(start + _BATCH, documents))
            shared.save_all(document(number, number % users) for number in numbers)

        pulls = [
            [first_pull(db, user, len(range(user, documents, users))) for db in (own[user], shared)]
            for user in pullers
        ]
        print(f"{users:,} users, {documents:,} documents, {nodes} nodes, Q={q}\n")
        print("| | Ordinary | By document | Cost | Target |\n|---|--:|--:|--:|--:|")
        alone, among = (1000 * statistics.median(each) for each in zip(*pulls, strict=True))
        met = [report("First pull, ms", alone, among, among / alone, PULL_TARGET)]
        ordinary, user = database(), pullers[0]
        for what, at_once in (("Single writes a second", 1), ("Documents a second, 100 at once", 100)):
            rounds = [
                [write_rate(db, user, db is shared, at_once, seconds) for db in (ordinary, shared)]
                for _ in range(_ROUNDS)
            ]
            plain, addressed = map(statistics.median, zip(*rounds, strict=True))
            met.append(report(what, plain, addressed, plain / addressed, WRITE_TARGET))
    if not all(met):
        raise SystemExit("A target was missed.")


if __name__ == "__main__":
    main()
