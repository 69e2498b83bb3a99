"""Random queries against a plain model, at several shard counts."""

import random
import re
from collections import Counter

import pytest

from tests.harness import ok

WORDS = ["ant", "anvil", "bee", "beet", "cat", "cart", "dog", "élan"]
INDEX = """function (doc) {
  if (doc.text) index("text", "text", doc.text);
  (doc.tags || []).forEach(tag => index("string", "tag", tag, {store: true}));
  if (doc.n !== undefined) index("double", "n", doc.n);
  index("stored", "anything", 1);
}"""
PATH = "_design/d/_nouveau/i"


def some_doc(chance):
    doc = {
        "text": " ".join(chance.choices(WORDS, [9, 1, 5, 1, 3, 1, 1, 1], k=chance.randrange(1, 5))).title(),
        "tags": chance.sample(["Red", "red one", "", "Blue"], chance.randrange(1, 3)),
        "n": chance.choice([-2.5, 0, 1, chance.randrange(100)]),
    }
    return {name: value for name, value in doc.items() if chance.random() < 0.75}


def some_query(chance, depth=2):
    """Its text, and whether a document matches."""
    word, other = chance.sample(WORDS, 2)
    low, high = sorted(chance.sample(range(-3, 60), 2))

    def words(doc):
        return doc.get("text", "").lower().split()

    if depth and chance.random() < 0.6:
        (a, in_a), (b, in_b) = some_query(chance, depth - 1), some_query(chance, depth - 1)
        return chance.choice(
            [
                (f"({a} && {b})", lambda doc: in_a(doc) and in_b(doc)),
                (f"({a}^3 OR {b})", lambda doc: in_a(doc) or in_b(doc)),
                (f"({a} {b})", lambda doc: in_a(doc) or in_b(doc)),
                (f"({a} AND NOT {b})", lambda doc: in_a(doc) and not in_b(doc)),
                (f"(+{a} {b})", in_a),
            ]
        )
    return chance.choice(
        [
            ("*:*", lambda doc: True),
            ("text:ant", lambda doc: "ant" in words(doc)),
            (f"text:{word.upper()}", lambda doc: word in words(doc)),
            (f'text:"{word} {other}"', lambda doc: f" {word} {other} " in f" {' '.join(words(doc))} "),
            (f"text:{word[:2].upper()}*", lambda doc: any(each.startswith(word[:2]) for each in words(doc))),
            ("text:ca?t", lambda doc: "cart" in words(doc)),
            ("text:/be+t?/", lambda doc: any(re.fullmatch("be+t?", each) for each in words(doc))),
            ("text:cut~1", lambda doc: "cat" in words(doc)),
            (f"text:{{{word} TO dog]", lambda doc: any(word < each <= "dog" for each in words(doc))),
            ('tag:"red one"', lambda doc: "red one" in doc.get("tags", [])),
            ("tag:R*", lambda doc: "Red" in doc.get("tags", [])),
            ("tag:[* TO Red}", lambda doc: any(each < "Red" for each in doc.get("tags", []))),
            ("n:*", lambda doc: "n" in doc),
            ("n:0", lambda doc: doc.get("n") == 0),
            (f"n:[{low} TO {high}}}", lambda doc: "n" in doc and low <= doc["n"] < high),
        ]
    )


def in_order(docs, ids, sorts, scores):
    ordered = sorted(ids)
    for sort in reversed(sorts):
        values = {
            "n": lambda each: [docs[each]["n"]] if "n" in docs[each] else [],
            "tag": lambda each: sorted(docs[each].get("tags", []))[:1],
            "text": lambda each: [docs[each]["text"]] if "text" in docs[each] else [],
            "<score>": scores.get,
        }
        ordered.sort(key=values[sort.lstrip("-")], reverse=sort.startswith("-"))
    return ordered


@pytest.fixture(scope="module")
def filled(server):
    chance = random.Random(7)
    rounds = [{f"d{n:03}": some_doc(chance) for n in chance.sample(range(400), count)} for count in (350, 90)]
    docs = rounds[0] | rounds[1]
    deleted = chance.sample(sorted(docs), 30)
    databases = [server.create_db(q=q) for q in (1, 3, 8)]
    for db in databases:
        db.save({"_id": "_design/d", "nouveau": {"i": {"index": INDEX}}})
        revs = {}
        for edits in (*rounds, {each: {"_deleted": True} for each in deleted}):
            body = [
                {"_id": each, **doc} | ({"_rev": revs[each]} if each in revs else {})
                for each, doc in edits.items()
            ]
            revs |= {row["id"]: row["rev"] for row in ok(db.post("_bulk_docs", json={"docs": body}), 201)}
            ok(db.post(PATH, json={"q": "*:*"}))
    return {each: doc for each, doc in docs.items() if each not in deleted}, databases


@pytest.mark.parametrize("seed", range(3))
def test_hits_order_and_counts_are_those_of_the_model(filled, seed):
    (docs, databases), chance = filled, random.Random(seed)
    for _ in range(12):
        text, matches = some_query(chance)
        ids = [each for each, doc in docs.items() if matches(doc)]
        whole = [ok(db.post(PATH, json={"q": text, "limit": 500, "counts": ["tag"]})) for db in databases]
        scores = {hit["id"]: hit["order"][0]["value"] for hit in whole[0]["hits"]}
        for answer in whole:
            assert answer["total_hits"] == len(ids), text
            assert answer["hits"] == whole[0]["hits"], text
            assert answer["counts"]["tag"] == Counter(
                tag for each in ids for tag in docs[each].get("tags", [])
            )
        assert sorted(scores) == sorted(ids), text
        for sorts in (
            ["-<score>"],
            [chance.choice(["", "-"]) + each for each in chance.sample(["n", "tag", "text", "<score>"], 2)],
        ):
            expected, got, bookmark = in_order(docs, ids, sorts, scores), [], None
            # A bookmark names no shard, so each page can even come from another of the databases.
            for limit in (1, 3, 40, 2, 120, 5, 500):
                body = {"q": text, "sort": sorts, "limit": limit, "bookmark": bookmark}
                page = ok(chance.choice(databases).post(PATH, json=body))
                assert [hit["id"] for hit in page["hits"]] == expected[len(got) :][:limit], (
                    text,
                    sorts,
                    len(got),
                )
                got, bookmark = got + page["hits"], page["bookmark"]
