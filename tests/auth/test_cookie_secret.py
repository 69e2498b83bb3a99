"""The steps of docs/access.md, on real nodes."""

import httpx

from tests.harness import ADMIN, ok


def test_the_cookie_secret_changes_with_no_session_ended(lab):
    cluster = lab.cluster(2)

    def put(key, value):
        ok(cluster[0].http.put(f"/_cluster/config/chttpd_auth/{key}", json=value))

    def session(node, cookie):
        """Whose it is, and the cookie that a browser would have afterwards."""
        answer = httpx.get(f"{node.url}/_session", headers={"cookie": f"AuthSession={cookie}"})
        return ok(answer)["userCtx"]["name"], answer.cookies.get("AuthSession", cookie)

    put("secret", "the first secret")
    login = httpx.post(f"{cluster[0].url}/_session", json={"name": ADMIN[0], "password": ADMIN[1]})
    first = cookie = login.cookies["AuthSession"]
    steps = {"next_secret": "the second secret", "previous_secret": "the first secret"}
    for key, value in (steps | {"secret": "the second secret"}).items():
        put(key, value)
        for node in cluster:
            assert session(node, first)[0] == ADMIN[0]
            name, cookie = session(node, cookie)
            assert name == ADMIN[0]
    for key in steps:
        ok(cluster[0].http.delete(f"/_cluster/config/chttpd_auth/{key}"))
    assert [session(node, cookie)[0] for node in cluster] == [ADMIN[0]] * 2
    assert [session(node, first)[0] for node in cluster] == [None] * 2
