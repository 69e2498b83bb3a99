"""What `_search` and `_nouveau` answer, and what they refuse."""

import json

import pytest

from couchring.config.search import MAX_ANALYZED_CHARACTERS
from tests.harness import eventually, ok, refused

INDEX = """function (doc) {
  index("default", doc.about, {store: true});
  index("country", doc.country, {facet: true, store: true});
  index("lon", doc.lon); index("lat", doc.lat); index("big", doc.big, {store: true});
}"""
CITIES = {
    "paris": ("The <b>river</b> Seine & its rivers", "New France", 2.35, 48.86, True),
    "lyon": ("Two rivers meet", "New France", 4.84, 45.76, False),
    "london": ("A river of kings, and a long walk to another river", "England", -0.13, 51.51, True),
}


@pytest.fixture(scope="module")
def cities(server):
    db = server.create_db(q=2)
    db.save({"_id": "_design/d", "indexes": {"i": {"index": INDEX, "analyzer": "english"}}})
    db.save({"_id": "throws"})
    for name, values in CITIES.items():
        db.save({"_id": name, **dict(zip(("about", "country", "lon", "lat", "big"), values, strict=True))})
    return db


def search(db, q="*:*", **more):
    return ok(db.post("_design/d/_search/i", json={"q": q, **more}))


def ids(answer):
    return [row["id"] for row in answer["rows"]]


def test_a_hit_has_its_stored_fields_and_document(cities):
    (row,) = search(cities, "the AND meeting AND big:false", include_docs=True, include_fields=["big"])[
        "rows"
    ]
    assert (row["id"], row["fields"], row["doc"]["lon"]) == ("lyon", {"big": False}, 4.84)


def test_a_rare_word_counts_for_more(cities):
    assert ids(search(cities, "country:france OR kings")) == ["london", "lyon", "paris"]


def test_a_boost_in_the_query_changes_the_order(cities):
    assert ids(search(cities, "seine^3 OR kings")) == ["paris", "london"]
    assert ids(search(cities, "seine OR (kings OR queens)^3")) == ["london", "paris"]
    assert ids(search(cities, "seine^0.2 OR kings OR lon:[4 TO 5]^9")) == ["lyon", "london", "paris"]


def test_a_boost_in_the_index_changes_the_order(db):
    function = 'function (doc) { index("default", "word", {boost: doc.boost}); }'
    db.save({"_id": "_design/d", "indexes": {"i": {"index": function}}})
    boosts = {"a": 0.001, "b": 0.5, "c": "no number", "d": 2, "e": 1e300}
    db.save_all({"_id": name, "boost": boost} for name, boost in boosts.items())
    assert ids(search(db, "word")) == ["e", "d", "c", "b", "a"]


def test_a_phrase_keeps_the_place_of_a_stop_word(cities):
    assert ids(search(cities, '"river of kings"')) == ["london"]
    assert ids(search(cities, '"river kings"')) == []
    assert ids(search(cities, '"river kings"~1')) == ["london"]


def test_hits_sort_by_distance(cities):
    rows = search(cities, sort="<distance,lon,lat,2.35,48.86,km>")["rows"]
    assert [(row["id"], round(row["order"][0])) for row in rows] == [
        ("paris", 0),
        ("london", 343),
        ("lyon", 392),
    ]


def test_facets_count_what_a_drilldown_leaves(cities):
    ranges = {"lon": {"west": "[-Infinity TO 0}", "east": "[0 TO *]"}}
    answer = search(cities, drilldown=["country", "New France"], counts=["country"], ranges=ranges, limit=0)
    assert answer["counts"] == {"country": {"New France": 2}}
    assert answer["ranges"] == {"lon": {"west": 0, "east": 2}}


def test_groups_have_an_order_and_so_do_their_hits(cities):
    answer = search(cities, group_field="country", group_sort="lon<number>", sort="lat<number>", limit=1)
    assert answer["total_rows"] == 3
    groups = [(each["by"], each["total_rows"], ids(each)) for each in answer["groups"]]
    assert groups == [("England", 1, ["london"]), ("New France", 2, ["lyon"])]


def test_highlights_mark_words_and_keep_text_as_text(cities):
    def marked(q, **more):
        return search(cities, q, highlight_fields=["default"], **more)["rows"][0]["highlights"]["default"]

    assert marked("+sein* river") == [
        "The &lt;b&gt;<em>river</em>&lt;/b&gt; <em>Seine</em> &amp; its <em>rivers</em>"
    ]
    plain = {"highlight_pre_tag": "[", "highlight_post_tag": "]"}
    assert marked("mete~1", **plain) == ["Two rivers [meet]"]
    assert marked("+_id:london river", highlight_size=12, highlight_number=3, **plain) == [
        "A [river] of kings",
        " another [river]",
    ]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("q", "a AND (b", "position 7"),
        ("q", "/(a|b)*a(a|b){30}/", "expands too far"),
        ("q", "/a{2/", "not a regular expression"),
        ("bookmark", "kgE", "Invalid bookmark"),
        ("sort", "<distance,lon,lat,x,1,km>", "A distance is written"),
        ("sort", [1], "array of names"),
        ("ranges", {"lon": {"all": "[a TO b]"}}, "between numbers"),
        ("drilldown", ["country"], "one or more values"),
        ("limit", 201, "must not exceed 200"),
    ],
)
def test_a_bad_parameter_is_refused_with_its_cause(cities, name, value, cause):
    response = cities.post("_design/d/_search/i", json={"q": "*:*", name: value})
    assert response.status_code == 400
    assert cause in response.json()["reason"]


def test_an_unknown_analyzer_is_refused_when_saved_and_let_in_by_replication(db):
    indexes = {
        name: {"index": "function(d){index('text', 'default', 'x')}", "default_analyzer": name}
        for name in ("klingon", "simple")
    }
    design = {"_id": "_design/d", "nouveau": indexes}
    response = db.put("_design/d", json=design)
    refused(response, 400, "invalid_design_doc")
    assert "`klingon`" in response.text
    ok(db.post("_bulk_docs", json={"new_edits": False, "docs": [design | {"_rev": "1-a"}]}), 201)
    db.save({"_id": "a"})
    assert "`klingon`" in db.get("_design/d/_nouveau/klingon?q=x").text
    assert ok(db.get("_design/d/_nouveau/simple?q=x"))["total_hits"] == 1


def test_a_thousand_terms_stream_over_many_pages(db):
    db.save({"_id": "_design/d", "nouveau": {"i": {"index": "function(d){index('string', 'k', d.k)}"}}})
    docs = [{"_id": f"{n:05}", "k": f"k{n % 1250}"} for n in range(2500)]
    ok(db.post("_bulk_docs", json={"docs": docs}), 201)
    q = "k:(" + " OR ".join(f'"k{n}"' for n in range(1000)) + ")"
    response = db.post("_design/d/_nouveau/i", json={"q": q, "limit": 200_000})
    assert "content-length" not in response.headers
    assert [hit["id"] for hit in json.loads(response.content)["hits"]] == [
        f"{n:05}" for n in range(2500) if n % 1250 < 1000
    ]


def test_odd_values_are_indexed_and_found(db):
    long = "x" * 70_000
    index = """function (d) {
      index("string", "s", d.s); index("double", "n", d.n, {store: true});
      index("text", "t", d.s + "\\ud800");
    }"""
    db.save({"_id": "_design/d", "nouveau": {"i": {"index": index}}})
    docs = [{"_id": "a b\0é", "s": long + "a", "n": 10**20}, {"_id": "b" * 2000, "s": long + "b", "n": -0.0}]
    ok(db.post("_bulk_docs", json={"docs": docs}))
    found = {
        "n:[1e19 TO *]": [0],
        "n:0": [1],
        f"s:{long}b": [1],
        "n:[9 TO 1]": [],
        "s:[z TO a]": [],
        't:""': [],
    }
    for q, numbers in found.items():
        hits = ok(db.post("_design/d/_nouveau/i", json={"q": q}))["hits"]
        assert [(hit["id"], hit["fields"]["n"]) for hit in hits] == [
            (docs[n]["_id"], docs[n]["n"]) for n in numbers
        ]


def test_a_build_shows_its_progress_and_ends_with_its_database(server):
    db, slow = (
        server.create_db(q=1),
        "function (d) { for (const end = Date.now() + 100; Date.now() < end;); }",
    )
    ok(db.post("_bulk_docs", json={"docs": [{}] * 1000}))
    db.save({"_id": "_design/d", "indexes": {"slow": {"index": slow}}})

    def tasks():
        return [each for each in ok(server.http.get("/_active_tasks")) if db.name in each.get("database", "")]

    # A build is listed a moment before it has counted its changes.
    (task,) = eventually(lambda: [each for each in tasks() if each["total_changes"]])
    assert (task["type"], task["index"], task["total_changes"]) == ("search_indexer", "slow", 1001)
    ok(server.http.delete(f"/{db.name}"))
    eventually(lambda: not tasks())


def test_the_text_to_try_an_analyzer_on_is_limited_with_its_stop_words(server):
    word = "X" * MAX_ANALYZED_CHARACTERS
    for route in ("/_search_analyze", "/_nouveau_analyze"):
        answer = server.http.post(route, json={"analyzer": "whitespace", "text": word})
        assert ok(answer) == {"tokens": [word]}
        refused(server.http.post(route, json={"analyzer": "whitespace", "text": word + "X"}), 413)
    analyzer = {"name": "standard", "stopwords": [""] * MAX_ANALYZED_CHARACTERS}
    refused(server.http.post("/_search_analyze", json={"analyzer": analyzer, "text": "a"}), 413)
