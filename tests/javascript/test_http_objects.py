"""Request objects, response objects and rewrite rules."""

from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.errors import BadRequest, CouchError, NotFound
from couchring.javascript.request import Incoming, request_object
from couchring.javascript.response import render
from couchring.javascript.rewrites import RewriteTarget, by_result, by_rules, parse_rules

BASE = ["a/b", "_design", "d"]
HERE = "/a%2Fb/_design/d"


def described(method="GET", query=(), headers=(), body=b"", scrub=True):
    incoming = Incoming(
        method=method,
        path=[],
        requested_path=[],
        raw_path="/",
        query=list(query),
        headers=list(headers),
        body=body,
        peer="127.0.0.1",
    )
    return request_object(incoming, {}, {}, scrub=scrub)


def test_credentials_are_hidden_unless_asked_for():
    headers = [(b"authorization", b"x"), (b"x-auth-couchdb-token", b"x"), (b"cookie", b'a=1; b="2"; c')]
    headers += [(b"x-two", b"1"), (b"x-two", b"2")]
    hidden, shown = described(headers=headers), described(headers=headers, scrub=False)
    assert (hidden["headers"], hidden["cookie"]) == ({"X-Two": "1, 2"}, {})
    assert (shown["headers"]["Authorization"], shown["cookie"]) == ("x", {"a": "1", "b": "2"})


def test_query_body_and_form():
    assert described(query=[("key", "[1]"), ("n", "1")])["query"] == {"key": [1], "n": "1"}
    assert (described()["body"], described("POST", headers=[(b"content-length", b"0")])["body"]) == (
        "undefined",
        "",
    )
    form = [(b"content-type", b"application/x-www-form-urlencoded; charset=UTF-8")]
    assert described("PUT", headers=form, body=b"a=%C3%A9+1&b=")["form"] == {"a": "é 1", "b": ""}
    latin = [(b"content-type", b"text/plain; charset=latin-1")]
    assert described("PUT", headers=latin, body=b"\xe9")["body"] == "é"
    for bad in ({"query": [("key", "{")]}, {"body": b"a\xe9"}, {"headers": form, "body": b"a&" * 20_000}):
        with pytest.raises(BadRequest):
            described("POST", **bad)


@pytest.mark.parametrize(
    ("response", "status", "content_type", "body"),
    [
        ({"body": "é"}, 200, b"text/html; charset=utf-8", "é".encode()),
        ({"body": "x", "code": "404"}, 404, b"text/html; charset=utf-8", b"x"),
        ({"body": "x", "code": "201 Made"}, 201, b"text/html; charset=utf-8", b"x"),
        ({"json": None, "code": 404}, 404, b"application/json", b"null\n"),
        ({"base64": "AP\n8="}, 200, b"application/binary", b"\0\xff"),
        ({"body": "x", "code": 204, "headers": {"CONTENT-TYPE": "a/b"}}, 204, b"a/b", b""),
    ],
)
def test_bodies(response, status, content_type, body):
    rendered = render(response, policy=None)
    assert (rendered.status, rendered.headers, rendered.body) == (
        status,
        [(b"content-type", content_type)],
        body,
    )


def test_a_function_controls_neither_the_sandbox_nor_framing_nor_our_headers():
    headers = {"Content-Security-Policy": "img-src *", "Content-Length": 1, "Transfer-Encoding": "x"}
    headers |= {"etag": "mine", "Set-Cookie": ["a=1", "b=2"], "X-N": 5}
    assert render({"json": 1, "headers": headers}, policy="sandbox", overrides={"ETag": "ours"}).headers == [
        (b"content-security-policy", b"sandbox"),
        (b"content-security-policy", b"img-src *"),
        (b"set-cookie", b"a=1"),
        (b"set-cookie", b"b=2"),
        (b"x-n", b"5"),
        (b"etag", b"ours"),
        (b"content-type", b"application/json"),
    ]


@pytest.mark.parametrize(
    "headers", [{"A": "b\r\nC: d"}, {"A": ["b\n"]}, {"A": "\0"}, {"A: b\r\nC": "d"}, {"A\n": ""}]
)
def test_text_cannot_break_out_of_a_header(headers):
    with pytest.raises(BadRequest):
        render({"headers": headers}, policy=None)


@pytest.mark.parametrize(
    "response",
    [{"code": 101}, {"code": "OK"}, {"body": 1}, {"base64": "é"}, {"headers": [1]}, {"status": 200}],
)
def test_malformed_responses(response):
    with pytest.raises(CouchError) as raised:
        render(response, policy=None)
    assert raised.value.error == "external_response_error"


def rewritten(rule, path, query=(), method="GET", secure=True):
    target = by_rules(parse_rules([rule]), BASE, method, path, query, secure=secure)
    return target.path.replace(HERE, "~"), unquote(target.query)


@pytest.mark.parametrize(
    ("rule", "path", "query", "expected"),
    [
        ({"from": "/", "to": "index.html"}, [], [], ("~/index.html", "")),
        ({"to": "files/*"}, ["x", "y/z"], [("k", "v")], ("~/files/x/y%2Fz", "k=v")),
        ({"from": "db/*", "to": "../../*"}, ["db"], [], ("/a%2Fb", "")),
        ({"from": ":id", "to": "_show/s/:id/:no"}, ["é"], [], ("~/_show/s/%C3%A9/undefined", "id=é")),
        ({"from": "a", "to": ":x"}, ["a"], [("x", "y")], ("~/y", "x=y")),
        ({"from": ":key", "to": "v"}, ["1"], [], ("~/v", 'key="1"')),
        ({"to": "v", "query": {"key": 1, "limit": 2}}, [], [("key", "3")], ("~/v", "key=1&limit=2")),
        ({"to": "v", "query": {"name": "*"}}, ["x", "y"], [], ("~/v", "name=x/y")),
        (
            {
                "from": ":a/:b",
                "to": "v",
                "query": {"key": [":a", ":b", ":c", {}]},
                "formats": {"a": "int", "c": "bool"},
            },
            ["1", "2"],
            [("c", "TRUE")],
            ("~/v", 'c=TRUE&a=1&b=2&key=[1,"2",true,{}]'),
        ),
    ],
)
def test_rules(rule, path, query, expected):
    assert rewritten(rule, path, query) == expected


@pytest.mark.parametrize("rule", [{"from": "a"}, {"from": "a/b/:c"}, {"from": "b/*"}, {"method": "PUT"}])
def test_rules_that_do_not_match(rule):
    with pytest.raises(NotFound):
        rewritten({"to": "x", **rule}, ["a", "b"])


def test_only_an_insecure_server_lets_a_rule_leave_the_database():
    rule = {"to": "../../../_uuids"}
    assert rewritten(rule, [], secure=False) == ("/_uuids", "")
    with pytest.raises(CouchError, match="too many"):
        rewritten(rule, [])


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from(["..", ".", "../..", "?"]) | st.text("./%2E #é\\", min_size=1, max_size=4), min_size=1
    )
)
def test_a_client_cannot_steer_a_rule_out_of_its_target(path):
    target, _ = rewritten({"from": ":first/*", "to": "files/:first/*"}, path)
    assert [unquote(segment) for segment in target.split("/")] == ["~", "files", *path]
    assert ".." not in target.split("/")


def test_what_a_rewrite_function_returns():
    assert by_result({"path": "../../a b?x=1"}, BASE, [("y", "&")]) == RewriteTarget(
        "/a%2Fb/a%20b", "y=%26&x=1"
    )
    result = {"path": "/p", "method": "PUT", "query": {}, "headers": {"X-A": "b"}, "body": "é"}
    assert by_result(result, BASE, [("y", "1")]) == RewriteTarget(
        HERE + "/p", "", "PUT", [(b"x-a", b"b")], "é".encode()
    )
    for bad in ({}, {"path": 1}, {"path": "p", "method": "A B"}, {"path": "p", "query": {"a": 1}}):
        with pytest.raises(CouchError) as raised:
            by_result(bad, BASE, [])
        assert raised.value.error == "rewrite_error"
