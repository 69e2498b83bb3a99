"""Runs `couchring` as a user does, and makes a database that has one of everything."""

import json
import os
import random
import sys
from dataclasses import dataclass
from io import BytesIO, TextIOWrapper
from unittest import mock

import pytest

from couchring.cli.main import main
from tests.harness import ok


@dataclass
class Outcome:
    status: int
    data: bytes
    errors: str

    @property
    def text(self):
        return self.data.decode()

    def json(self, status=0):
        assert self.status == status, self.errors
        return json.loads(self.data)

    def complaint(self, status=1):
        """The one line of a command that failed."""
        assert self.status == status, self
        (line,) = self.errors.splitlines()
        return line


def couchring(*words, **environment):
    """In this process, since starting another takes longer than most commands do."""
    out, err = TextIOWrapper(BytesIO(), "utf-8"), TextIOWrapper(BytesIO(), "utf-8")
    kept = {name: value for name, value in os.environ.items() if not name.startswith("COUCHDB_")}
    with (
        mock.patch.multiple(sys, argv=["couchring", *map(str, words)], stdout=out, stderr=err),
        mock.patch.dict(os.environ, kept | environment, clear=True),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    out.flush()
    err.flush()
    return Outcome(ending.value.code or 0, out.buffer.getvalue(), err.buffer.getvalue().decode())


def furnish(db, documents=20, large=1_500_000):
    """The validation function comes last, and would refuse every document before it."""
    db.save_all({"_id": f"doc{n}", "n": n, "exact": 10**30, "text": "Zoë 😀"} for n in range(documents))
    branches = [
        {"_id": "forked", "_revisions": {"start": 2, "ids": [tip * 32, "a" * 32]}, "_deleted": tip == "d"}
        for tip in "bcd"
    ]
    ok(db.post("_bulk_docs", json={"docs": branches, "new_edits": False}))
    ok(db.delete("gone", params={"rev": db.save({"_id": "gone"})}))
    noise = random.Random(1).randbytes
    for path, kind, data in (
        ("gzipped/a.txt", "text/plain", b"words " * 1000),
        ("large/a.png", "image/png", noise(large)),
        ("sm%2Fall/%C3%A9%20a.png", "image/png", noise(300)),
    ):
        ok(db.put(path, content=data, headers={"content-type": kind}))
    ok(db.put("_local/salt", json={"salt": "pepper", "_rev": "0-2"}))
    ok(db.put("_security", json={"members": {"names": ["ann"]}}))
    ok(db.put("_revs_limit", json=50))
    ok(db.put("_ttl", json={"field": "expires"}))
    db.save({"_id": "_design/strict", "validate_doc_update": "function (d) { throw {forbidden: 'no'} }"})


def contents(db):
    """Every leaf with its history and attachments, the local documents and the settings."""
    changes = ok(db.get("_changes", params={"style": "all_docs"}))["results"]
    asked = sorted((row["id"], leaf["rev"]) for row in changes for leaf in row["changes"])
    body = {"docs": [{"id": doc_id, "rev": rev} for doc_id, rev in asked]}
    found = ok(db.post("_bulk_get?revs=true&attachments=true", json=body))["results"]
    local = ok(db.get("_local_docs?include_docs=true"))["rows"]
    return {
        "leaves": [each["docs"][0]["ok"] for each in found],
        "local": [row["doc"] for row in local if "replication_id_version" not in row["doc"]],
        **{name: ok(db.get(name)) for name in ("_security", "_revs_limit", "_ttl")},
    }
