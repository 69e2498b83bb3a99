"""PouchDB and nano, unmodified, through the balancer. The assertions are in the scripts beside this file."""

import subprocess
from collections.abc import Callable
from pathlib import Path


def run_script(
    script: str, *arguments: str, on_request: dict[str, Callable[[], object]] | None = None
) -> None:
    """A script prints a word to have something done to the cluster, and reads a line when it has been."""
    command = ["node", str(Path(__file__).with_name(script)), *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as node:
        said = []
        try:
            for line in node.stdout:
                said.append(line.strip())
                if said[-1] != "passed":
                    on_request[said[-1]]()
                    print(file=node.stdin, flush=True)
        finally:
            node.kill()
    assert said == [*(on_request or {}), "passed"]


def test_nano(balancer, name):
    run_script("nano.js", balancer.admin_url, name)


def test_pouchdb_syncs_both_ways_while_a_node_is_killed_and_brought_back(lab):
    cluster = lab.cluster(3)
    db = lab.balancer(cluster).create_db(q=10)
    _, two, three = cluster

    def swap():
        cluster.start(two)
        cluster.wait_settled()
        three.kill()

    steps = {
        "kill one node": two.kill,
        "bring it back and kill another": swap,
        "bring all back": cluster.start,
    }
    run_script("pouchdb.js", db.admin_url, on_request=steps)
