"""A command that a server refuses says what the server said."""

from tests.cli.commands import couchring
from tests.harness.users import add_user


def test_a_wrong_password_a_closed_database_and_a_lockout_are_told_apart(lab, tmp_path):
    node, file = lab.server(), tmp_path / "docs.jsonl"
    file.write_text('{"a": 1}\n')
    node.create_db("closed")
    name, password = add_user(node)
    right, wrong = (node.url.replace("//", f"//{name}:{each}@") for each in (password, "wrong"))
    assert "not allowed to access this db" in couchring("import", f"{right}/closed", file).complaint()
    assert "not a server admin" in couchring("status", right).complaint()
    assert "Name or password is incorrect" in couchring("status", wrong).complaint()
    for _ in range(5):
        node.client((name, "wrong")).get("/")
    for words in (
        ("status", right),
        ("export", f"{right}/closed"),
        ("backup", right, tmp_path / "backup"),
        ("migrate", right, node.admin_url),
    ):
        complaint = couchring(*words).complaint()
        assert "temporarily locked" in complaint and "give the login" not in complaint
