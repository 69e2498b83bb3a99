"""`backup --repo`, `snapshots`, `restore --repo` and `rollback`, on real nodes."""

import asyncio
import random
import shutil
import signal
import stat
import subprocess
import zlib
from datetime import UTC, datetime
from pathlib import Path

import pytest

from couchring.terminal import Failed
from couchring.transfer.repository import backup, log, upkeep
from couchring.transfer.repository.objects import RepositoryAddress, open_repository
from couchring.transfer.server import locate
from tests.cli.commands import contents, couchring, furnish
from tests.harness import eventually, ok, refused
from tests.harness.program import COUCHRING, couchring_environment

FIXTURES = Path(__file__).parents[2] / "fixtures"
SECRET = {"COUCHRING_BACKUP_PASSPHRASE": "correct horse"}


@pytest.fixture
def repo(tmp_path):
    return tmp_path / "repo"


def save(db, repo, **environment):
    return couchring("backup", db.admin_url, "--repo", repo, "--json", **environment).json()


def restored(target, repo, *options, **environment):
    couchring("restore", target.admin_url, "--repo", repo, "--json", *options, **environment).json()
    found = contents(target)
    target.drop()
    return found


def edit(db, doc_id, **fields):
    return db.save(ok(db.get(doc_id)) | fields)


def purge(db, doc_id, rev=None):
    ok(db.post("_purge", json={doc_id: [rev or db.revisions()[doc_id]]}), 201)


def allow_writes(db):
    edit(db, "_design/strict", validate_doc_update="function () {}")


def stored_bytes(repo):
    return b"".join(path.read_bytes() for path in repo.rglob("*") if path.is_file())


def test_each_snapshot_comes_back_as_it_was_and_stores_only_what_changed(db, absent, repo):
    furnish(db, documents=600, large=4_500_000)
    allow_writes(db)
    db.save_all({"_id": f"_local/{n}", "noise": random.Random(n).randbytes(50).hex()} for n in range(600))
    first, then = save(db, repo), contents(db)
    assert (first["documents"], first["bytes"] > 4_500_000) == (606, True)
    edit(db, "large", note="the attachment stays")
    edit(db, "_local/7", noise="other")
    edit(db, "doc1", _deleted=True)
    edit(db, "_local/8", _deleted=True)
    purge(db, "doc2")
    ok(db.put("_security", json={}))
    second = save(db, repo)
    assert (second["documents"], second["bytes"] < 25_000) == (3, True)
    purge(db, "forked", "2-" + "c" * 32)
    assert save(db, repo)["documents"] == 1
    assert save(db, repo)["documents"] == 0
    assert restored(absent, repo) == contents(db)
    assert restored(absent, repo, "--at", first["snapshot"]) == then
    early = couchring("restore", absent.admin_url, "--repo", repo, "--at", "1d").complaint()
    assert f"the oldest snapshot is of {first['snapshot']}" in early
    assert {stat.S_IMODE(path.stat().st_mode) for path in repo.rglob("*")} == {0o600, 0o700}


def test_a_deletion_is_noticed_after_its_tombstone_has_been_erased(db, absent, repo):
    db.save_all({"_id": each} for each in "ab")
    save(db, repo)
    ok(db.put("_auto_purge", json={"deleted_document_ttl": 0}), 201)
    edit(db, "a", _deleted=True)

    def is_forgotten():
        return [row["id"] for row in ok(db.get("_changes?purged=true"))["results"]] == ["b"]

    eventually(is_forgotten, "no trace to be left")
    save(db, repo)
    assert restored(absent, repo) == contents(db)


def test_a_database_made_anew_has_nothing_of_the_old_one(server, db, absent, repo):
    db.save({"_id": "old"})
    save(db, repo)
    db.drop()
    server.create_db(db.name).save({"_id": "new"})
    save(db, repo)
    assert [doc["_id"] for doc in restored(absent, repo)["leaves"]] == ["new"]


def test_pruning_keeps_every_time_since_and_frees_the_rest(db, absent, repo):
    furnish(db, large=300_000)
    allow_writes(db)
    save(db, repo)
    purge(db, "large")
    middle, then = save(db, repo)["snapshot"], contents(db)
    edit(db, "doc1", n="later")
    last = save(db, repo)["snapshot"]
    pruned = couchring("snapshots", "--repo", repo, "--prune", middle, "--json").json()
    assert (pruned["snapshots"], pruned["oldest"]) == (1, middle)
    assert len(stored_bytes(repo)) < 20_000
    listed = couchring("snapshots", "--repo", repo, "--json").json()["snapshots"]
    assert [each["time"] for each in listed] == [middle, last]
    assert restored(absent, repo, "--at", middle) == then
    assert couchring("snapshots", "--repo", repo, "--prune", "0s").status == 0
    edit(db, "gzipped", n=1)
    assert save(db, repo)["documents"] == 1
    assert couchring("snapshots", "--repo", repo, "--check", "--json").json()["snapshots"] == 2
    assert restored(absent, repo) == contents(db)


async def started(db, repo):
    server, name = await locate(db.admin_url)
    repository = await open_repository(RepositoryAddress(str(repo), None), create=True)
    run = backup.Backup(repository, server, name)
    await run.start(False)
    return run


def test_a_backup_that_is_cut_short_resumes_and_is_never_restored(db, absent, repo, monkeypatch):
    db.save_all({"_id": f"doc{n}"} for n in range(1200))
    append = log.LogHead.append

    async def append_and_die(self, draft):
        await append(self, draft)
        raise Failed("killed")

    with monkeypatch.context() as patched:
        patched.setattr(backup, "_CHECKPOINT_SECONDS", 0)
        patched.setattr(log.LogHead, "append", append_and_die)
        assert "killed" in couchring("backup", db.admin_url, "--repo", repo).complaint()
    assert "no snapshot yet" in couchring("restore", absent.admin_url, "--repo", repo).complaint()
    assert save(db, repo)["documents"] == 700
    assert restored(absent, repo) == contents(db)


def test_backups_and_prunings_at_once_lose_nothing(db, absent, repo, monkeypatch):
    furnish(db, large=200_000)
    allow_writes(db)
    monkeypatch.setattr(log, "_SUMMARY_EVERY", 3)

    async def race():
        one, other, sleeper = await asyncio.gather(*(started(db, repo) for _ in range(3)))
        for n in range(4):
            edit(db, "large", n=n)
            pruning = upkeep.prune(one.repository, datetime.now(UTC))
            await asyncio.gather(one.save_all(), other.save_all(), pruning)
            assert (await upkeep.check(one.repository)).faults == []
        # The number that this one takes for the next is free again.
        edit(db, "doc1", n="last")
        await sleeper.save_all()

    asyncio.run(race())
    assert restored(absent, repo) == contents(db)


def test_encryption_hides_everything_and_damage_is_named(db, absent, repo, tmp_path):
    db.save({"_id": "a"})
    save(db, repo, **SECRET)
    for path in [*repo.glob("data/*"), *repo.glob("log/*")]:
        with pytest.raises(zlib.error):
            zlib.decompress(path.read_bytes()[32:])
    assert "is encrypted" in couchring("snapshots", "--repo", repo).complaint()
    (file := tmp_path / "passphrase").write_text("wrong\n")
    assert "wrong passphrase" in couchring("snapshots", "--repo", repo, "--passphrase-file", file).complaint()
    file.write_text("correct horse\n")
    assert restored(absent, repo, "--passphrase-file", file) == contents(db)
    (pack,) = repo.glob("data/*")
    pack.write_bytes(pack.read_bytes()[:-1])
    outcome = couchring("snapshots", "--repo", repo, "--check", **SECRET)
    assert (outcome.status, f"{pack.name} is not as it was written" in outcome.errors) == (1, True)


def test_mistakes_are_named(db, cluster_db, repo, tmp_path):
    def complaint(*words, status=1, **environment):
        return couchring(*words, **environment).complaint(status)

    assert "no backup repository" in complaint("snapshots", "--repo", repo)
    assert "either FILE or --repo" in complaint("backup", db.admin_url, status=2)
    assert "only with --repo" in complaint("backup", db.admin_url, "file", "--follow", status=2)
    assert "neither a time" in complaint("snapshots", "--repo", repo, "--at", "noon", status=2)
    assert "no database at" in complaint("backup", db.admin_url + "-not", "--repo", repo)
    save(db, repo)
    assert "nor empty" in complaint("backup", db.admin_url, "--repo", tmp_path)
    assert "not encrypted" in complaint("backup", db.admin_url, "--repo", repo, **SECRET)
    assert "--new-source" in complaint("backup", cluster_db.admin_url, "--repo", repo)
    assert "no database 'x'" in complaint("restore", db.admin_url, "--repo", repo, "--only", "x")
    (repo / "couchring-repository.json").write_text('{"format": 2}')
    assert "has format 2" in complaint("snapshots", "--repo", repo)


@pytest.mark.parametrize(("name", "environment"), [("plain", {}), ("encrypted", SECRET)])
def test_the_first_format_is_still_read(db, absent, repo, name, environment):
    """Each was made from these steps, with a pruning after the purge. Never make them anew."""
    shutil.copytree(FIXTURES / "repository-1" / name, repo)
    furnish(db, 3, 2000)
    purge(db, "doc1")
    purge(db, "doc2")
    assert restored(absent, repo, **environment) == contents(db)


def test_following_holds_tombstones_back_across_a_kill(cluster, cluster_db, absent, repo):
    db, node = cluster_db, cluster[0]
    db.save_all({"_id": each} for each in "ab")
    ok(db.put("_auto_purge", json={"deleted_document_ttl": 0}), 201)

    def follow():
        command = [*COUCHRING, "backup", db.admin_url, "--repo", repo, "--follow"]
        process = subprocess.Popen(command, env=couchring_environment(), stderr=subprocess.PIPE, text=True)
        assert "following" in process.stderr.readline()
        return process

    def holds():
        return [
            each
            for each in couchring("holds", node.admin_url, "--json").json()["holds"]
            if each["database"] == db.name
        ]

    def tombstones():
        return ok(db.get(""))["doc_del_count"]

    with follow() as process:
        process.kill()
    edit(db, "a", _deleted=True)
    assert [each["state"] for each in holds()] == ["reading"]
    with follow() as process:
        try:
            db.save({"_id": "c"})
            eventually(lambda: tombstones() == 0, "the saved tombstone to go")
            db.save({"_id": "d"})
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0
    assert [doc["_id"] for doc in restored(absent, repo)["leaves"]] == ["b", "c", "d"]

    edit(db, "b", _deleted=True)
    (hold,) = holds()
    eventually(lambda: hold["name"] in str(ok(node.http.get("/_cluster"))["problems"]), "the hold's report")
    assert (hold["state"], tombstones()) == ("stopped", 1)
    assert couchring("holds", node.admin_url, "--release", hold["name"]).status == 0
    eventually(lambda: tombstones() == 0, "the released tombstone to go")
    eventually(
        lambda: hold["name"] not in str(ok(node.http.get("/_cluster"))["problems"]), "the report to end"
    )
    refused(node.http.delete(f"/_cluster/holds/{hold['name']}"), 404)
    refused(node.http.put("/_cluster/holds/a", json={"reader": "x", "positions": {"a": "nonsense"}}), 400)


def test_a_whole_server_is_followed_as_databases_come_and_go(lab, repo):
    node = lab.server()
    gone, kept = node.create_db("gone"), node.create_db("a/b", partitioned=True)
    gone.save({"_id": "a"})

    def saved():
        listed = couchring("snapshots", "--repo", repo, "--at", "0s", "--json").json()["databases"]
        return {each["name"]: each["documents"] for each in listed if each["name"][0] != "_"}

    command = [*COUCHRING, "backup", node.admin_url, "--repo", repo, "--follow"]
    with subprocess.Popen(command, env=couchring_environment(), stderr=subprocess.PIPE, text=True) as process:
        try:
            first = process.stderr.readline().split()[4].rstrip(",")
            gone.drop()
            kept.save({"_id": "p:1"})
            node.create_db("new").save({"_id": "a"})
            eventually(lambda: saved() == {"a/b": 1, "new": 1}, "the changes to be saved")
        finally:
            process.kill()
    assert couchring("restore", node.admin_url, "--repo", repo, "--only", "gone", "--at", first).status == 0
    assert list(gone.revisions()) == ["a"]


def looks(db):
    """What a reader sees of each document, apart from revisions: the winner, then the conflicts."""

    def bare(doc):
        attachments = {name: each["data"] for name, each in doc.get("_attachments", {}).items()}
        return {name: doc[name] for name in doc if name[0] != "_"} | {"_attachments": attachments}

    found = {}
    for row in ok(db.get("_all_docs?include_docs=true&conflicts=true"))["rows"]:
        asked = [
            {"id": row["id"], "rev": rev} for rev in [row["doc"]["_rev"], *row["doc"].get("_conflicts", ())]
        ]
        results = ok(db.post("_bulk_get?attachments=true", json={"docs": asked}))["results"]
        found[row["id"]] = [bare(each["docs"][0]["ok"]) for each in results]
    return found


def test_a_rollback_writes_the_differences_and_a_device_follows(server, db, absent, repo):
    def sync(source, target):
        job = {"source": source.admin_url, "target": target.admin_url, "create_target": True}
        assert ok(server.http.post("/_replicate", json=job))["ok"]

    furnish(db, large=200_000)
    edit(db, "_design/strict", _deleted=True)
    edit(db, "forked", side="winner")
    then, moment = looks(db), save(db, repo)["snapshot"]
    edit(db, "doc0", _deleted=True)
    edit(db, "doc1", n=True)
    edit(db, "doc2", n=2)
    edit(db, "large", note="only the body")
    edit(db, "gzipped", _attachments={})
    edit(db, "sm%2Fall", _deleted=True)
    db.save({"_id": "forked", "_rev": "2-" + "b" * 32, "_deleted": True})
    db.save_all([{"_id": "since"}, {"_id": "gone"}])
    sync(db, absent)
    purge(db, "doc3")

    def roll_back(*options):
        return couchring("rollback", db.admin_url, "--repo", repo, "--at", moment, *options)

    before = contents(db)
    assert {"restore doc0", "revert  doc1", "delete  since"} <= set(roll_back("--dry-run").text.splitlines())
    assert contents(db) == before
    done = roll_back("--json").json()
    assert [done[each] for each in ("restored", "reverted", "deleted")] == [3, 4, 2]
    sync(absent, db)
    sync(db, absent)
    assert looks(db) == looks(absent) == then
    assert "0 brought back, 0 reverted, 0 deleted" in roll_back().text


def test_a_merge_says_what_it_has_not_brought_back(db, repo, tmp_path):
    furnish(db, large=200_000)
    allow_writes(db)
    save(db, repo)
    file = tmp_path / "file"
    assert couchring("backup", db.admin_url, file).status == 0
    listed = couchring("snapshots", file, "--json").json()["databases"]
    assert listed == [{"name": db.name, "revisions": 28, "local_documents": 1}]
    for doc_id in ("doc0", "doc1", "large"):
        edit(db, doc_id, _deleted=True)
    edit(db, "doc2", n="later")
    for source in ([file], ["--repo", repo]):
        purge(db, "doc3")
        purge(db, "gzipped")
        done = couchring("restore", db.admin_url, *source, "--merge", "--json").json()
        assert [done[each] for each in ("revisions", "already_there", "still_deleted", "still_changed")] == [
            2,
            26,
            3,
            1,
        ]
    assert "3 documents deleted since" in couchring("restore", db.admin_url, file, "--merge").text
