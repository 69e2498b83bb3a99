import json

import pytest

from tests.cli.commands import couchring, furnish
from tests.harness import ok, refused


@pytest.fixture
def load(tmp_path):
    def load(db, text, *options):
        (file := tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return couchring("import", db.admin_url, file, "--json", *options)

    return load


def documents(db):
    rows = ok(db.get("_all_docs?include_docs=true&attachments=true"))["rows"]
    return [row["doc"] | {"_rev": None} for row in rows]


def bad_lines(outcome):
    return {fault["line"]: fault["reason"] for fault in outcome.json(1)["errors"]}


@pytest.mark.parametrize("form", ["lines", "array", "docs", "rows"])
def test_what_is_exported_can_be_imported(db, absent, load, form):
    furnish(db, documents=600, large=2000)
    ok(db.delete("_design/strict", params={"rev": db.revisions()["_design/strict"]}))
    data = couchring("export", db.admin_url, "--format", form).data
    for text in data.splitlines() if form == "lines" else [data]:
        assert json.loads(text)
    assert load(absent, data).json() == {"imported": 604, "failed": 0, "errors": []}
    assert documents(absent) == documents(db)


def test_an_empty_list_is_fine_but_an_empty_file_is_what_a_failed_export_leaves(db, load):
    assert load(db, couchring("export", db.admin_url, "--format", "docs").data).json()["imported"] == 0
    assert "empty" in load(db, "\n").complaint()


def test_attachments_can_be_left_out(db):
    rev = db.save({"_id": "a", "_attachments": {"a.txt": {"data": "aGk="}}})
    assert couchring("export", db.admin_url, "--no-attachments").json() == {"_id": "a", "_rev": rev}


def test_each_bad_record_is_reported_by_line_and_the_rest_go_in(db, load):
    lines = [
        '{"_id": "a"}',
        '{"_id": "b",}',
        "",
        '{"_id": "a", "again": true}',
        '{"_id": 7}',
        '{"_id": "c", "_secret": 1}',
        "[1, 2]",
        '{"_id": "d", "n": NaN}',
        '{"_id": "e", "_attachments": {"x": {"stub": true}}}',
        '{"_id": "f", "n": 1e999}',
        '{"_id": "g", "text": "\\ud800"}',
        '{"no": "id"}',
        '{"_id": "h", "cut": "sho',
    ]
    outcome = load(db, "\r\n".join(lines))
    assert list(bad_lines(outcome)) == [2, 4, 5, 6, 7, 8, 9, 10, 11, 13]
    assert "file:4: 'a': conflict" in outcome.errors
    assert outcome.json(1)["imported"] == len(db.revisions()) == 2


def test_an_edited_export_updates_what_has_not_changed_meanwhile(db, load):
    revs = db.save_all({"_id": doc_id, "n": 1} for doc_id in "ab")
    edited = couchring("export", db.admin_url).text.replace('"n":1', '"n":2')
    db.save({"_id": "b", "_rev": revs["b"], "n": 3})
    assert list(bad_lines(load(db, edited))) == [2]
    assert [doc["n"] for doc in documents(db)] == [2, 3]
    assert load(db, edited, "--overwrite").json()["imported"] == 2
    assert [doc["n"] for doc in documents(db)] == [2, 2]


def test_revisions_are_kept_when_the_file_or_the_user_says_so(db, load):
    rev = "5-" + "a" * 32
    load(db, json.dumps({"docs": [{"_id": "a", "_rev": rev}], "new_edits": False}))
    docs = [{"_id": "b", "_rev": rev}, {"_id": "c"}]
    assert list(bad_lines(load(db, "\n".join(map(json.dumps, docs)), "--keep-revisions"))) == [2]
    assert db.revisions() == {"a": rev, "b": rev}


def test_an_import_is_validated(db, load):
    db.save(
        {"_id": "_design/v", "validate_doc_update": "function (d) { if (!d.n) throw {forbidden: 'no n'} }"}
    )
    docs = "\n".join(json.dumps({"_id": f"doc{n}", "_rev": "1-" + "a" * 32, "n": n}) for n in (1, 0))
    for options in ((), ("--keep-revisions",)):
        assert bad_lines(load(db, docs, *options)) == {2: "'doc0': forbidden: no n"}


def test_a_code_page_is_named_and_never_guessed(db, load):
    data = '{"_id": "a", "name": "Zoë"}'.encode("cp1252")
    assert "--encoding" in bad_lines(load(db, data))[1]
    assert "not an encoding" in load(db, data, "--encoding", "klingon").complaint()
    assert load(db, data, "--encoding", "cp1252").status == 0
    assert ok(db.get("a"))["name"] == "Zoë"


def test_an_ambiguous_file_makes_no_database(absent, load):
    text = '{"saved": "today", "docs": [{"_id": "a"}]}'
    assert "--format" in load(absent, text).complaint()
    refused(absent.get(""), 404)
    assert load(absent, text, "--format", "docs").status == 0
    assert list(absent.revisions()) == ["a"]


def test_csv_goes_both_ways_and_has_no_formula(db, absent, tmp_path):
    first = {"_id": "a", "=name": "=1+1", "n": -5, "tags": ["x"]}
    second = {"_id": "b", "=name": "Zoë;=1\r\n", "paid": True}
    revs = [db.save(dict(doc)) for doc in (first, second)]
    db.save({"_id": "_design/left-out"})
    assert couchring("export", db.admin_url, file := tmp_path / "out.csv", "--json").json() == {"exported": 2}
    assert file.read_bytes().decode() == (
        f'_id,_rev,\'=name,n,tags,paid\r\na,{revs[0]},\'=1+1,-5,"[""x""]",\r\n'
        f'"b","{revs[1]}","Zoë;=1\r\n","","","true"\r\n'
    )
    assert couchring("import", absent.admin_url, file, "--types", "auto", "--json").json()["imported"] == 2
    assert documents(absent) == [doc | {"_rev": None} for doc in (first, second)]
    chosen = couchring("export", db.admin_url, "--fields", "n,_id", "--delimiter", ";", "--bom")
    assert chosen.data.decode() == "\ufeffn;_id\r\n-5;a\r\n;b\r\n"


def test_json_under_the_name_of_a_csv_file_is_still_json(db, tmp_path):
    (file := tmp_path / "out.csv").write_text('{"_id":"a","n":1}\n')
    assert couchring("import", db.admin_url, file, "--json").json()["imported"] == 1
    assert documents(db) == [{"_id": "a", "_rev": None, "n": 1}]


def test_ids_from_fields_make_no_duplicates_and_can_name_a_partition(db, absent, load):
    text = '{"data": [{"shop": "x", "n": 1},\n{"shop": "x"}], "page": 1}'
    options = "--list", "data", "--id", "shop", "--id", "n", "--partitioned"
    assert "--list data" in load(absent, text).complaint()
    assert list(bad_lines(load(absent, text, *options))) == [2]
    assert "conflict" in bad_lines(load(absent, text, *options))[1]
    assert [row["id"] for row in ok(absent.get("_partition/x/_all_docs"))["rows"]] == ["x:1"]
    assert "not partitioned" in load(db, text, *options).complaint()
