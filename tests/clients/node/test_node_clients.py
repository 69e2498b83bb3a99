"""PouchDB and nano, unmodified, through the balancer. The assertions are in the scripts beside this file."""

import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tests.harness import ok
from tests.harness.users import add_user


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


def test_the_pouchdbs_of_three_users_share_revoke_conflict_and_delete(balancer, name):
    db, users = balancer.create_db(name, access=True), balancer.db("_users")
    names = [add_user(balancer)[0] for _ in range(3)]
    ok(db.put("_security", json={"members": {"names": names}}))

    def set_roles(*roles):
        users.save(ok(users.get(f"org.couchdb.user%3A{names[2]}")) | {"roles": roles})

    grant = partial(set_roles, "cook")
    steps = {"grant the role": grant, "take the role away": set_roles, "grant it again": grant}
    run_script("sharing.js", db.url, "pear", *names, on_request=steps)
