"""Writing views, querying partitions, searching and adding up."""

from playwright.sync_api import expect

from tests.harness import ok


def test_a_view_is_written_as_code_tried_changed_and_deleted(ui, db):
    db.save_all({"_id": f"d{number}", "n": number} for number in range(1, 3))
    ui.open("views", db=db.name)
    ui.follow("New view")
    ui.field("Map").fill("function (doc) {\n  emit(doc.n.no.such);\n}")
    ui.button("Try").click()
    expect(ui.alert).to_contain_text("The map function throws: TypeError")
    assert ui.decline(lambda: ui.follow("Views")) == "Leave without saving your changes?"
    source = 'function (doc) {\n  log("seen");\n  emit(doc._id, doc.n);\n}'
    for label, value in (("Map", source), ("Reduce", "_sum"), ("Design document", "app"), ("Name", "by/n")):
        ui.field(label).fill(value)
    ui.field("Id of a document to try").fill("d2")
    ui.button("Load").click()
    expect(ui.card("Trial")).to_contain_text('"n": 2')
    ui.button("Try").click()
    expect(ui.card("Trial")).to_contain_text('"d2"2Reduced:2Logged: seen')
    ui.button("Save").click()
    ui.button("Run").click()
    expect(ui.column("Rows", 2)).to_have_text(["1", "2"])

    ui.follow("Edit")
    expect(ui.field("Map")).to_have_value(source)
    design = ok(db.get("_design/app"))
    design["views"]["theirs"] = {"map": "function (doc) {}"}
    db.save(design)
    ui.field("Reduce").clear()
    ui.button("Save").click()
    ui.follow("_design/app")
    assert ok(db.get("_design/app"))["views"] == design["views"] | {"by/n": {"map": source}}
    ui.follow("by/n")
    ui.ask("Delete…")
    ui.confirm("Delete")
    expect(ui.field("View")).to_have_text("app/theirs")


def test_each_kind_of_query_takes_a_partition(ui, server):
    db = server.create_db(partitioned=True)
    db.save_all({"_id": f"{part}:{n}", "n": n, "title": "whale"} for part in "ab" for n in range(1, 3))
    ui.open("functions", db=db.name, kind="views")
    ui.field("Design document").fill("app")
    ui.field("Name").fill("ids")
    ui.button("Save").click()
    ui.field("Partition").fill("b")
    ui.button("Run").click()
    expect(ui.column("Rows", 3)).to_have_text(["b:1", "b:2"])

    ui.follow("Mango")
    ui.ask("New index")
    ui.field("Index").fill('{"index": {"fields": ["n"]}, "name": "by-n"}')
    ui.confirm("Create")
    expect(ui.card("Indexes")).to_contain_text("Needs a partition")
    ui.field("Partition").fill("a")
    ui.field("Query").fill('{"selector": {}, "sort": [{"n": "desc"}]}')
    ui.button("Run").click()
    expect(ui.column("Results", 1)).to_have_text(["a:2", "a:1"])

    ui.follow("Aggregate")
    ui.field("Group by").fill("title, none")
    ui.field("Sum of").fill("n")
    ui.button("Run").click()
    expect(ui.rows("Results").locator("td")).to_have_text(['"whale"', "Absent", "4", "6"])
    ui.field("Partition").fill("a")
    ui.button("Run").click()
    expect(ui.rows("Results").locator("td")).to_have_text(['"whale"', "Absent", "2", "3"])
    db.drop()


def test_a_search_index_is_made_and_both_kinds_are_searched(ui, db):
    db.save_all({"_id": f"d{n:02}", "title": "whale" if n else "ship", "n": n} for n in range(28))
    db.save({"_id": "_design/old", "indexes": {"n": {"index": "function (doc) { index('n', doc.n) }"}}})
    ui.open("search", db=db.name)
    ui.field("Search for").fill("n:[1 TO 3]")
    ui.field("Sort by").fill("-n")
    ui.button("Search").click()
    expect(ui.column("Results", 1)).to_have_text(["d03", "d02", "d01"])

    ui.follow("New search index")
    ui.field("Design document").fill("new")
    ui.field("Name").fill("titles")
    ui.button("Save").click()
    ui.field("Search for").fill("whale")
    ui.button("Search").click()
    expect(ui.card("Results")).to_contain_text("27 matches.")
    ui.button("Next").click()
    expect(ui.column("Results", 1)).to_have_text(["d26", "d27"])
    expect(ui.button("Next")).to_be_disabled()
