"""A backup repository in a real S3 server: SeaweedFS, whose `weed` must be on the PATH."""

import asyncio
import json
import os
import shutil
import socket
from unittest import mock

import httpx
import pytest

from couchring.transfer.repository.bucket import Bucket
from tests.cli.commands import contents, couchring, furnish
from tests.harness import eventually, free_port, ok
from tests.harness.program import Program

KEY, SECRET = "tester", "only-for-this-test"
PORTS = [f"-{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]


class Seaweed(Program):
    """Its own defaults listen on the machine's address, and leave sockets in /tmp."""

    def __init__(self, lab):
        weed = shutil.which("weed")
        assert weed, "install SeaweedFS, as .ci/run does"
        self.ports = {flag: free_port() for flag in PORTS}
        self.url, self.filer = (
            f"http://127.0.0.1:{self.ports[flag]}" for flag in ("-s3.port", "-filer.port")
        )
        super().__init__(lab.group, lab.new_directory(), "weed", lambda: [weed, *self._options()], self.filer)
        self.data.mkdir()
        identity = {
            "name": KEY,
            "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
            "actions": ["Admin"],
        }
        (self.directory / "s3.json").write_text(json.dumps({"identities": [identity]}))

    def _options(self):
        return [
            *(
                "-logtostderr=true",
                "server",
                "-s3",
                f"-dir={self.data}",
                f"-s3.config={self.directory}/s3.json",
            ),
            *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-s3.port.iceberg=0"),
            *("-master.volumeSizeLimitMB=64", "-volume.max=32", "-volume.preStopSeconds=0"),
            *(f"-{part}.localSocket={self.directory}/{part}" for part in ("filer", "s3")),
            *(f"{flag}={port}" for flag, port in self.ports.items()),
        ]

    def serves_s3(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.ports["-s3.port"])) == 0


@pytest.fixture(scope="module")
def s3(module_lab):
    """The keys are always set, so that the library never looks for any elsewhere."""
    weed = module_lab.own(Seaweed(module_lab)).start()
    eventually(weed.serves_s3, "the S3 port to open")
    httpx.post(f"{weed.filer}/buckets/backups/", trust_env=False).raise_for_status()
    kept = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    ours = {"AWS_ENDPOINT": weed.url, "AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
    with mock.patch.dict(os.environ, kept | ours | {"NO_PROXY": "127.0.0.1"}, clear=True):
        yield
    weed.kill()


def test_back_up_prune_check_and_restore(s3, server, db):
    def command(*words, **environment):
        words = (*words, "--repo", "s3://backups/couch", "--json")
        return couchring(*words, COUCHRING_BACKUP_PASSPHRASE="correct horse", **environment)

    furnish(db, large=9_000_000)
    command("backup", db.admin_url).json()
    ok(db.post("_purge", json={"doc1": [db.revisions()["doc1"]]}), 201)
    assert command("backup", db.admin_url).json()["documents"] == 1
    assert command("snapshots", "--prune", "0s").json()["snapshots"] == 1
    assert command("snapshots", "--check").json()["ok"]
    copy = server.db(f"{db.name}-copy")
    command("restore", copy.admin_url).json()
    assert contents(copy) == contents(db)
    copy.drop()
    complaint = command("snapshots", AWS_SECRET_ACCESS_KEY="wrong").complaint()
    assert "s3://backups/couch" in complaint and "403" in complaint


def test_of_many_who_create_an_object_one_succeeds(s3):
    async def race():
        bucket = Bucket("s3://backups/race")
        won = await asyncio.gather(*(bucket.create("log/1", b"%d" % number) for number in range(8)))
        assert won.count(True) == 1
        assert await bucket.get("log/1") == b"%d" % won.index(True)

    asyncio.run(race())
