import pytest

from tests.harness.checks import ok, refused
from tests.harness.users import add_user


@pytest.mark.parametrize("encoding", ["json", "data"])
def test_logging_in_and_out(server, encoding):
    name, _ = add_user(server, "cook", password="pä&s=s;w rd+")
    browser = server.client()
    answer = ok(browser.post("/_session", **{encoding: {"name": name, "password": "pä&s=s;w rd+"}}))
    assert answer == {"ok": True, "name": name, "roles": ["cook"]}
    session = ok(browser.get("/_session"))
    assert (session["userCtx"]["name"], session["info"]["authenticated"]) == (name, "cookie")
    ok(browser.delete("/_session"))
    assert ok(browser.get("/_session"))["userCtx"] == {"name": None, "roles": []}
    refused(browser.get("/_session?basic=true"), 401)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"json": {"name": "nobody", "password": "x"}}, 401),
        ({"json": {"name": "n" * 5000}}, 401),
        ({"json": {"password": "x"}}, 400),
        ({"json": {"name": "a", "username": "b"}}, 400),
        ({"json": {"name": ["a"], "password": 1}}, 400),
        ({"json": []}, 400),
        ({"json": {"name": "n" * 70_000}}, 413),
        ({"content": b"name=%ff", "headers": {"Content-Type": "application/x-www-form-urlencoded"}}, 400),
        ({"content": b"name=a"}, 415),
    ],
)
def test_bad_logins(server, options, status):
    refused(server.client().post("/_session", **options), status)


@pytest.mark.parametrize(
    ("onward", "path"),
    [("/db/a?b=c", "/db/a?b=c"), ("//other.test", "/other.test"), (".other.test\r\n", "/.other.test%0D%0A")],
)
def test_a_redirect_stays_on_this_server(server, onward, path):
    response = server.client().delete("/_session", params={"next": onward})
    assert (response.status_code, response.headers["location"]) == (302, server.url + path)


def test_lockout_tells_the_clients_of_a_balancer_apart(server):
    name, password = add_user(server)
    guesser, owner = (server.client(headers={"X-Forwarded-For": f"made-up, 10.0.0.{n}"}) for n in (1, 2))
    for _ in range(5):
        refused(guesser.post("/_session", json={"name": name, "password": "wrong"}), 401)
    refused(guesser.get("/_session", auth=(name, password)), 403)
    ok(owner.get("/_session", auth=(name, password)))
