"""What a node serves to a browser, checked without one."""

from pathlib import Path

from couchring.dashboard import files as dashboard
from tests.harness import ok, refused

STATIC = Path(dashboard.__file__).parent / "static"
TYPES = {".html": "text/html", ".css": "text/css", ".js": "javascript", ".svg": "image/svg+xml"}


def test_every_file_is_served_to_anyone_with_its_type_and_the_policy(server):
    anonymous = server.client()
    files = [file for file in STATIC.rglob("*") if file.is_file()]
    assert STATIC / "main.js" in files
    for file in files:
        response = anonymous.get(f"/_utils/{file.relative_to(STATIC)}")
        assert response.content == file.read_bytes()
        assert TYPES[file.suffix] in response.headers["content-type"]
        assert response.headers["content-security-policy"].startswith(
            "default-src 'none'; script-src 'self';"
        )


def test_the_address_without_its_slash_leads_to_the_page(server):
    response = server.client(follow_redirects=True).get("/_utils")
    assert response.url.path == "/_utils/"
    assert response.content == (STATIC / "index.html").read_bytes()


def test_an_unchanged_file_is_not_sent_again(server):
    etag = server.http.get("/_utils/main.js").headers["etag"]
    assert server.http.get("/_utils/main.js", headers={"If-None-Match": etag}).status_code == 304


def test_nothing_else_is_served(server):
    for name in (
        "none.js",
        "lib",
        "main.js/x",
        "..%2Fdashboard.py",
        "%2E%2E/dashboard.py",
        "%00",
        "x" * 5000,
    ):
        refused(server.http.get(f"/_utils/{name}"), 404, "not_found")


def test_fauxton_is_served_once_it_is_named_and_only_its_own_files(lab, tmp_path):
    (tmp_path / "dashboard.assets").mkdir()
    for name in ("index.html", "dashboard.assets/bundle.js", "notes.txt"):
        (tmp_path / name).write_text(name)
    node = lab.server({"chttpd": {"require_valid_user": True}})
    anonymous = node.client(follow_redirects=True)
    assert "fauxton_dir" in refused(anonymous.get("/_fauxton/"), 404)

    ok(node.http.put("/_node/_local/_config/dashboard/fauxton_dir", json=str(tmp_path)))
    page = anonymous.get("/_fauxton")
    assert (page.url.path, page.text) == ("/_fauxton/", "index.html")
    assert "'unsafe-eval'" in page.headers["content-security-policy"]
    assert anonymous.get("/_fauxton/dashboard.assets/bundle.js").text == "dashboard.assets/bundle.js"
    for name in ("notes.txt", "dashboard.assets/..%2Fnotes.txt", "dashboard.assets"):
        refused(anonymous.get(f"/_fauxton/{name}"), 404)
