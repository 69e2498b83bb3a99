"""The commands of the README and of other pages work, and the manual's links lead somewhere."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.harness import ok
from tests.harness.dev import Dev

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text()


def test_the_readmes_requests_work_on_the_cluster_that_it_starts(lab):
    planned = subprocess.run(["make", "-n", "cluster"], cwd=ROOT, check=True, capture_output=True, text=True)
    assert "\nmake cluster\n" in README
    assert "couchring dev --nodes 3" in planned.stdout
    dev = lab.own(Dev(lab)).start()
    answers = []
    for line in re.findall(r"^curl .*", README, re.MULTILINE):
        command = line.replace("PASSWORD", dev.printed("Password")).replace("http://127.0.0.1:5984", dev.url)
        answers.append(
            json.loads(subprocess.run(command, shell=True, check=True, capture_output=True).stdout)
        )
    made, written, read, shard, cluster = answers
    assert (made, read) == ({"ok": True}, {"_id": "doc_id", "_rev": written["rev"], "hello": "world"})
    assert (shard["range"], len(shard["nodes"])) == ("7ffffffd-99999995", 3)
    assert [node["up"] for node in cluster["nodes"]] == [True] * 3


def test_every_make_target_that_the_manual_names_exists():
    text = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    targets = set(re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert {"cluster", "test"} <= set(re.findall(r"`make ([a-z-]+)", text)) <= targets


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in README] == []


@pytest.fixture(scope="module")
def node(module_lab):
    node = module_lab.server()
    user = {"type": "user", "name": "ann", "roles": ["customer"], "password": "pear"}
    ok(node.http.put("/_users/org.couchdb.user:ann", json=user), 201)
    return node


@pytest.mark.parametrize("page", ["mango", "search", "sharing"])
def test_no_request_among_a_pages_examples_is_refused(node, page):
    blocks = re.findall(
        r"^```sh\n(.*?)^```", (ROOT / f"docs/{page}.md").read_text(), re.MULTILINE | re.DOTALL
    )
    script = "".join(blocks).replace("http://admin:PASSWORD@127.0.0.1:5984", node.admin_url)
    assert node.admin_url in script
    strict = 'curl() { command curl --silent --fail-with-body "$@"; }\n'
    ran = subprocess.run(["bash", "-ec", strict + script], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
