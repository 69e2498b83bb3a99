"""Every route, as each kind of user, with every answer searched for what that user may not see."""

import json
import re
from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import md5
from unittest.mock import MagicMock

import httpx
import pytest

from couchring.api.audiences import FILTERING
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.node.routes import routes_of
from tests.harness import Database
from tests.harness.checks import ok, refused

ROUTES = routes_of(MagicMock())

PRIVATE, SHARED = "p:private", "p:shared"
"""The first is for its owner and the role. All see the second, but only those two its past and a conflict."""
WORD, FILE = "quince", b"medlar jam for the few"
PRIVATE_REV, LOSING_REV = "1-aaaa1111", "1-bbbb2222"
PAST_REV, SHARED_REV = "1-cccc3333", "2-dddd4444"
CONTENTS = (WORD, FILE.decode(), b64encode(FILE).decode(), b64encode(md5(FILE).digest()).decode())

_INDEX = "function (doc) { index(%s'text', doc.text + ' ' + doc._conflicts, {store: true, facet: true}); }"
DESIGN = {
    "views": {"x": {"map": "function (doc) { emit(doc.text, doc); }"}},
    "filters": {"x": "function (doc, req) { return true; }", "loud": "function (doc) { throw doc; }"},
    "shows": {"x": "function (doc, req) { return JSON.stringify([doc, req.info]); }"},
    "updates": {"x": "function (doc) { return [null, JSON.stringify(doc)]; }"},
    "lists": {"x": "function () { for (var row; row = getRow(); ) send(JSON.stringify(row)); }"},
    "rewrites": [{"from": "/view", "to": "_view/x"}, {"from": "/:id", "to": "../../:id"}],
    "indexes": {"x": {"index": _INDEX % ""}},
    "nouveau": {"x": {"index": _INDEX % "'string', "}},
    # It refuses every edit, so the walk changes nothing, and it quotes what the edit would replace.
    "validate_doc_update": "function (doc, old) { throw {forbidden: JSON.stringify(old)}; }",
}

_NAMES = {
    "{id}": [PRIVATE, SHARED],
    "{*id}": [PRIVATE, SHARED],
    "{design}": ["app", "private"],
    "{*name}": ["file"],
    "{*rest}": [PRIVATE, "view"],
    "{partition}": ["p"],
    "{other}": ["app"],
    "{node}": ["_local"],
}
_EVERYTHING = {"include_docs": "true", "conflicts": "true", "attachments": "true", "style": "all_docs"}
_IDS = [PRIVATE, SHARED, "_design/private"]
_REVS = {PRIVATE: [PRIVATE_REV, "9-a"], SHARED: [LOSING_REV, "9-a"]}
_SORTED = {"selector": {"text": {"$gt": None}}, "sort": ["text"], "execution_stats": True}

_QUESTIONS: list[tuple[str, list[tuple[dict[str, str], object]]]] = [
    (
        r"/_changes",
        [
            (_EVERYTHING | more, body)
            for more, body in [
                ({"revocations": "true"}, {}),
                ({"descending": "true", "attachments": "false"}, {}),
                ({"feed": "longpoll", "timeout": "1"}, {}),
                ({"feed": "continuous", "timeout": "1"}, {}),
                ({"feed": "eventsource", "timeout": "1"}, {}),
                ({"since": "2020-01-01T00:00:00Z", "purged": "true"}, {}),
                ({"filter": "_design"}, {}),
                ({"filter": "_doc_ids", "doc_ids": json.dumps(_IDS)}, {}),
                ({"filter": "_selector"}, {"selector": {}}),
                ({"filter": "_view", "view": "app/x"}, {}),
                ({"filter": "app/x"}, {}),
                ({"filter": "app/loud"}, {}),
            ]
        ],
    ),
    (r"/queries$", [({}, {"queries": [{"include_docs": True}, {"keys": _IDS, "include_docs": True}]})]),
    (
        r"_docs$|/_conflicts|/_view/|/_list/",
        [(_EVERYTHING, {}), (_EVERYTHING | {"attachments": "false"}, {}), (_EVERYTHING, {"keys": _IDS})],
    ),
    (r"/_bulk_docs", [({}, {"docs": [{"_id": each, "_rev": _REVS[each][0]} for each in _REVS]})]),
    (
        r"/_bulk_get",
        [
            ({"attachments": "true", "revs": "true"}, {"docs": [{"id": each} for each in _IDS]}),
            (
                {"attachments": "true"},
                {"docs": [{"id": SHARED, "rev": rev} for rev in (PAST_REV, LOSING_REV)]},
            ),
        ],
    ),
    (r"/_revs_diff|/_missing_revs", [({}, dict.fromkeys(_IDS, ("9-a",)))]),
    (
        r"/_find|/_explain",
        [
            ({}, {"selector": {}, "conflicts": True}),
            ({}, {"selector": {"_id": PRIVATE}, "r": 2}),
            ({}, _SORTED),
            ({}, _SORTED | {"fields": ["text"]}),
            ({}, _SORTED | {"r": 2}),
            (
                {},
                {"selector": {"_conflicts": {"$gt": None}}, "sort": ["_conflicts"], "fields": ["_conflicts"]},
            ),
        ],
    ),
    (
        r"/_search/|/_nouveau/",
        [({"q": "*:*", "include_docs": "true"}, {}), ({"q": "*:*", "counts": '["text"]'}, {})],
    ),
    (r"/_aggregate", [({}, {"selector": {}, "group_by": [field]}) for field in ("text", "_id", "_rev")]),
    (r"/_dbs_info", [({}, {"keys": ["{db}"]})]),
    (r"/_resolve", [({}, {"revs": [SHARED_REV], "merge": "union"})]),
    (
        r"^/{db}/({id}|_design/{design})(/{\*name})?$",
        [
            ({"meta": "true", "revs": "true", "attachments": "true"}, {}),
            ({"open_revs": "all"}, {}),
            *(({"rev": rev, "attachments": "true"}, {}) for rev in (PRIVATE_REV, PAST_REV, LOSING_REV)),
        ],
    ),
]


@dataclass(frozen=True)
class Asked:
    method: str
    path: str
    params: dict[str, str]
    body: object

    def send(self, db: Database) -> httpx.Response:
        headers = {"content-type": "application/json", "destination": "p:copy"}
        if self.method == "PATCH":
            headers["content-type"] = "application/merge-patch+json"
        content = b"" if self.method == "GET" else json.dumps(self.body).replace("{db}", db.name).encode()
        url = db.endpoint.url + self.path.replace("{db}", db.name)
        return db.request(self.method, url, params=self.params, content=content, headers=headers)


def questions(route: Route) -> Iterator[Asked]:
    paths = [route.pattern]
    for name in re.findall(r"{.*?}", route.pattern.replace("{db}", "")):
        paths = [path.replace(name, value) for path in paths for value in _NAMES.get(name, ["x"])]
    known = [each for pattern, some in _QUESTIONS if re.search(pattern, route.pattern) for each in some]
    for method in route.methods.replace("*", "GET POST").split():
        for path in paths:
            yield from (Asked(method, path, params, body) for params, body in known or [({}, {})])


def disclosed(asked: Asked, answer: httpx.Response) -> set[str]:
    """What the answer has, other than what the request said itself. An id is shown only to be taken."""
    text = answer.text + str(answer.headers.raw)
    marks = (*CONTENTS, PRIVATE_REV, LOSING_REV, PRIVATE)
    return {each for each in marks if each in text and each not in str(asked)}


def furnish(team, partitioned: bool) -> None:
    db, few = team.admin, [team.owners_name, "role:staff"]
    file = {"file": {"content_type": "application/octet-stream", "data": CONTENTS[2]}}
    secret = {"_access": few, "text": WORD, "_attachments": file}
    history = {"start": 2, "ids": [SHARED_REV[2:], PAST_REV[2:]]}
    docs = [
        secret | {"_id": PRIVATE, "_rev": PRIVATE_REV},
        {"_id": SHARED, "_revisions": history, "_access": [*few, team.others_name], "text": "apple"},
    ]
    for some in ([secret | {"_id": SHARED, "_rev": rev} for rev in (PAST_REV, LOSING_REV)], docs):
        assert ok(db.post("_bulk_docs", json={"docs": some, "new_edits": False})) == []
    ok(team.owner.put("_local/x", json={"text": WORD}))
    for field in ("text", "_conflicts"):
        ok(db.post("_index", json={"index": {"fields": [field]}, "partitioned": partitioned}))
    db.save(secret | {"_id": "_design/private"})
    db.save(DESIGN | {"_id": "_design/app"})


@pytest.mark.parametrize(
    ("team", "partitioned"), [({}, False), ({"partitioned": True}, True)], indirect=["team"]
)
def test_every_route_as_the_owner_another_member_a_holder_of_the_role_and_an_admin(team, partitioned):
    furnish(team, partitioned)
    seen: dict[str, dict[str, set[str]]] = {who: {} for who in ("other", "owner", "holder", "admin")}
    for route in ROUTES:
        if partitioned and "/_partition" not in route.pattern:
            continue
        for asked in questions(route):
            reads = asked.method == "GET" or route.is_query
            for who, by_route in seen.items():
                # Anything else that an admin asks for would be done, and some of it never ends.
                if who == "admin" and not (reads and route.access is Access.MEMBER):
                    continue
                if not reads and "/_local/" in route.pattern and who != "other":
                    continue
                answer = asked.send(getattr(team, who))
                assert answer.status_code < 500 or asked.params.get("filter") == "app/loud", (who, asked)
                by_route.setdefault(route.pattern, set()).update(disclosed(asked, answer))
    assert {pattern: found for pattern, found in seen["other"].items() if found} == {}

    # The same questions do find it all for those who may see it, so the silence above means something.
    tails = [
        "/_all_docs",
        "/_find",
        "/_aggregate",
        "/_design/{design}/_search/{index}",
        "/_design/{design}/_nouveau/{index}",
    ]
    if not partitioned:
        tails += ["/{id}", "/{id}/{*name}", "/_changes", "/_bulk_get", "/_revs_diff", "/_conflicts"]
        tails += ["/_design/{design}", "/_design_docs", "/_design/{design}/_show/{name}/{*id}"]
    scope = "/{db}/_partition/{partition}" if partitioned else "/{db}"
    for who in ("owner", "holder", "admin"):
        assert [tail for tail in tails if not seen[who][scope + tail]] == [], who
    view = scope + "/_design/{design}/_view/{view}"
    assert (seen["owner"][view], WORD in seen["admin"][view]) == (set(), True)


def test_a_route_that_has_not_declared_how_it_filters_is_closed(team):
    for route in ROUTES:
        for asked in questions(route) if route.access is Access.MEMBER else ():
            if not {(asked.method, route.pattern), ("*", route.pattern)} & FILTERING.keys():
                assert "for admins only" in refused(asked.send(team.owner), 403), asked


def test_only_routes_that_exist_are_declared():
    assert FILTERING.keys() <= {(method, each.pattern) for each in ROUTES for method in each.methods.split()}
