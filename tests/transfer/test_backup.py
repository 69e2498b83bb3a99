import stat
import subprocess
import threading
from io import BytesIO
from pathlib import Path

import pytest

from couchring.terminal import Failed
from couchring.transfer.archive import ArchiveReader, FrameKind
from tests.cli.commands import contents, couchring, furnish
from tests.harness import ok, refused
from tests.harness.program import COUCHRING, couchring_environment
from tests.harness.users import add_user

FORMAT_1 = Path(__file__).with_name("format-1.backup")
"""Made from `furnish(db, 3, 2000)` with Q=3. Every later release must restore it: never make it anew."""


def test_everything_comes_back_in_another_shape(db, cluster, tmp_path):
    furnish(db, documents=1100)
    db.save_all({"_id": f"_local/{n}"} for n in range(600))
    file, copy = tmp_path / "backup", cluster[0].db(db.name)
    saved = couchring("backup", db.admin_url, file, "--json").json()
    assert saved == {"databases": 1, "revisions": 1108, "local_documents": 601, "bytes": file.stat().st_size}
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert couchring("restore", copy.admin_url, file, "--q", 5, "--json").json()["revisions"] == 1108
    assert contents(copy) == contents(db)
    assert ok(copy.get(""))["cluster"] == {"q": 5, "n": 3, "r": 2, "w": 2}
    copy.drop()


def test_documents_larger_than_a_batch_pass_through_a_pipe(db, absent):
    db.save_all({"_id": f"doc{n}", "text": "x" * size} for n, size in enumerate([5_000_000] + [900_000] * 6))
    data = couchring("backup", db.admin_url, "-").data
    command = [*COUCHRING, "restore", absent.admin_url, "-"]
    subprocess.run(command, input=data, env=couchring_environment(), check=True, capture_output=True)
    assert contents(absent) == contents(db)
    assert len(couchring("export", absent.admin_url).data.splitlines()) == 7


def test_the_first_format_is_still_read(db, absent):
    furnish(db, 3, 2000)
    assert couchring("restore", absent.admin_url, FORMAT_1).status == 0
    assert contents(absent) == contents(db)
    assert ok(absent.get(""))["cluster"]["q"] == 3


def test_no_document_is_missed_while_they_are_being_edited(db, absent, tmp_path):
    revs, stop = db.save_all({"_id": f"doc{n}"} for n in range(1500)), threading.Event()

    def edit():
        for doc_id, rev in revs.items():
            if not stop.is_set():
                db.save({"_id": doc_id, "_rev": rev})

    editor = threading.Thread(target=edit)
    editor.start()
    outcome = couchring("backup", db.admin_url, tmp_path / "backup")
    stop.set()
    editor.join()
    assert outcome.status == couchring("restore", absent.admin_url, tmp_path / "backup").status == 0
    assert absent.revisions().keys() == revs.keys()


def test_a_whole_server_with_users_and_jobs(lab, tmp_path):
    old, new, file = lab.server(), lab.server(), tmp_path / "backup"
    old.create_db("a/b+c", q=3, partitioned=True).save({"_id": "p:1"})
    user = add_user(old)
    job = {"source": old.db("a/b+c").admin_url, "target": old.db("copy").admin_url, "continuous": True}
    old.db("_replicator").save({"_id": "job", **job})
    assert couchring("backup", old.admin_url, file).status == 0
    assert "--only" in couchring("restore", new.db("one").admin_url, file).complaint()
    assert "no database 'x'" in couchring("restore", new.admin_url, file, "--only", "x").complaint()

    assert couchring("restore", new.admin_url, file, "--json").json()["held"] == ["held_replicator"]
    assert contents(new.db("a/b+c")) == contents(old.db("a/b+c"))
    assert ok(new.db("a/b+c").get(""))["props"] == {"partitioned": True}
    assert ok(new.client(user).get("/_session"))["userCtx"]["name"] == user[0]
    assert new.db("_replicator").revisions() == {}
    refused(new.db("held_replicator", user).get("job"), 403)

    couchring("restore", new.admin_url, file, "--only", "_replicator", "--start-replications")
    assert list(new.db("_replicator").revisions()) == ["job"]


def test_a_database_with_documents_is_only_added_to_when_asked(db):
    db.save({"_id": "mine"})
    db.save({"_id": "_design/closed", "validate_doc_update": "function () { throw {forbidden: 'no'} }"})
    assert "--merge" in couchring("restore", db.admin_url, FORMAT_1).complaint()
    assert couchring("restore", db.admin_url, FORMAT_1, "--merge", "--check").status == 0
    assert len(db.revisions()) == 2
    assert couchring("restore", db.admin_url, FORMAT_1, "--merge").status == 0
    assert {"mine", "doc0", "large", "gzipped"} < db.revisions().keys()


def test_only_a_server_admin_copying_revisions_gets_past_validation(db):
    member = db.as_user(add_user(db.endpoint))
    ok(db.put("_security", json={}))
    db.save({"_id": "_design/closed", "validate_doc_update": "function () { throw {forbidden: 'no'} }"})
    doc, header = {"_rev": "1-" + "a" * 32}, {"x-couchring-validate": "false"}
    refused(member.put("a?new_edits=false", json=doc, headers=header), 403)
    refused(db.put("a", json={}, headers=header), 403)
    refused(db.put("a?new_edits=false", json=doc), 403)
    ok(db.put("a?new_edits=false", json=doc, headers=header))


def test_documents_that_the_server_refuses_are_named(lab):
    small = lab.server({"couchdb": {"max_attachment_size": 1000}}).db("small")
    outcome = couchring("restore", small.admin_url, FORMAT_1, "--json")
    assert outcome.json(1)["refused"] == 2
    assert "refused 'large'" in outcome.errors
    assert "doc2" in small.revisions()


def test_a_failed_backup_leaves_the_last_one(absent, tmp_path):
    (file := tmp_path / "backup").write_bytes(b"the last one")
    assert "no database" in couchring("backup", absent.admin_url, file).complaint()
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"the last one"]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:-29], "truncated"),
        (lambda data: data[:-60] + b"?" + data[-59:], "checksum"),
        (lambda data: data + data, "follows the end"),
        (lambda data: data.replace(b"\n", b"\r\n"), "line ends"),
        (lambda data: data.replace(b"backup 1", b"backup 2"), "format 2"),
        (lambda data: data.decode("latin-1").encode("utf-16"), "saved as text"),
        (lambda data: b'{"docs": []}', "couchring import"),
        (lambda data: b"", "empty"),
    ],
)
def test_a_damaged_file_restores_nothing(absent, tmp_path, damage, cause):
    (file := tmp_path / "file").write_bytes(damage(FORMAT_1.read_bytes()))
    assert cause in couchring("restore", absent.admin_url, file).complaint().removeprefix(
        f"couchring: {file}"
    )
    refused(absent.get(""), 404)


def test_every_cut_and_every_changed_byte_is_noticed():
    def read(data):
        reader = ArchiveReader(BytesIO(data), "file", lambda _: None)
        while reader.next(*FrameKind) is not FrameKind.END:
            pass

    read(whole := FORMAT_1.read_bytes())
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            with pytest.raises(Failed):
                read(damaged)
