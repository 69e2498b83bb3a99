"""What a backup into a repository costs after 1% of the documents change, and how fast a restore is.

Run it from the repository's root: `python -m benchmarks.backup`. It starts one node, and times the commands
as a user runs them, with the start of the process.
"""

import json
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from benchmarks.workloads import Workloads, doc_id
from tests.harness import ok
from tests.harness.lab import Lab
from tests.harness.program import COUCHRING, couchring_environment


@dataclass
class Run:
    report: dict[str, Any]
    seconds: float
    megabytes: float
    """The most memory that the process held."""


def run(*words: object) -> Run:
    began = time.perf_counter()
    command = [*COUCHRING, *map(str, words), "--json"]
    with subprocess.Popen(command, env=couchring_environment(), stdout=subprocess.PIPE) as process:
        peak = 0
        # The kernel's own figure for a child includes its parent's memory at the fork.
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = int(status.partition("VmHWM:")[2].split()[0]) if "VmHWM:" in status else peak
            time.sleep(0.01)
        output = process.stdout.read()
    if process.returncode:
        raise SystemExit(f"couchring {words[0]} failed")
    return Run(json.loads(output), time.perf_counter() - began, peak / 1024)


@click.command()
@click.option("--documents", default=200_000, show_default=True)
def main(documents: int) -> None:
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        node, repo = lab.server(), Path(directory, "repo")
        workloads = Workloads([node.admin_url], 8, documents, 0)
        db = node.db(workloads.db[1:])
        written = workloads.bulk_write().per_second
        first = run("backup", db.admin_url, "--repo", repo)
        keys = [doc_id(number) for number in range(0, documents, 100)]
        rows = ok(db.post("_all_docs?include_docs=true", json={"keys": keys}))["rows"]
        db.save_all(row["doc"] | {"checked": "again"} for row in rows)
        second = run("backup", db.admin_url, "--repo", repo)
        restore = run("restore", node.db("restored").admin_url, "--repo", repo)
        counts = first.report["documents"], second.report["documents"], restore.report["revisions"]
        if counts != (documents, len(keys), documents):
            raise SystemExit(f"Wrong counts of documents: {counts}")
    for name, each in (("first backup", first), ("second backup", second), ("restore", restore)):
        stored = f", stored {each.report['bytes'] / 1e6:.2f} MB" if "bytes" in each.report else ""
        print(f"{name:<14}{each.seconds:6.2f} s, {each.megabytes:.0f} MB of memory{stored}")
    space = second.report["bytes"] / first.report["bytes"]
    print(f"The second took {second.seconds / first.seconds:.1%} of the time and {space:.1%} of the space.")
    rate = documents / restore.seconds
    print(f"Restore: {rate:,.0f} documents/s, {rate / written:.0%} of bulk_write's {written:,.0f}.")


if __name__ == "__main__":
    main()
