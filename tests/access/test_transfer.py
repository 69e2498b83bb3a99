"""Access by document outlives a backup and a migration."""

import pytest

from tests.cli.commands import couchring
from tests.harness import ok
from tests.harness.users import user_doc


@pytest.fixture
def furnished(team):
    docs = [{"_id": each, "_access": [team.owners_name]} for each in ("kept", "deleted")]
    revs = team.admin.save_all([*docs, {"_id": "hidden", "_access": [team.others_name]}])
    ok(team.owner.delete("deleted", params={"rev": revs["deleted"]}))
    ok(team.owner.put("_local/mark", json={"at": 1}))
    return team


def check(copy, login):
    as_owner = copy.as_user(login)
    assert ok(as_owner.get(""))["access"] is True
    assert sorted(row["id"] for row in ok(as_owner.get("_changes"))["results"]) == ["deleted", "kept"]
    assert ok(as_owner.get("_local/mark"))["at"] == 1


@pytest.mark.parametrize("option", [(), ("--repo",)])
def test_a_backup_comes_back_with_access_by_document_or_not_at_all(
    furnished, logins, server, db, tmp_path, option
):
    place, copy = (*option, tmp_path / "backup"), server.db(furnished.admin.name + "-copy")
    assert couchring("backup", furnished.admin.admin_url, *place).status == 0
    assert couchring("restore", copy.admin_url, *place).status == 0
    check(copy, logins[0])
    copy.drop()
    refusal = couchring("restore", db.admin_url, *place)
    assert (refusal.status, db.revisions()) == (1, {})
    assert "does not have access by document" in refusal.errors


def test_a_migration_keeps_it(furnished, logins, server, cluster):
    name, target = furnished.admin.name, cluster[0]
    assert couchring("migrate", server.admin_url, target.admin_url, "--only", name).status == 0
    target.db("_users").save(user_doc(*logins[0]))
    check(target.db(name), logins[0])
    target.db(name).drop()
