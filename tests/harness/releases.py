"""The releases that users may run, and their code, which is taken from this repository's history."""

import subprocess
import sys
from pathlib import Path

from tests.harness.program import ROOT

RELEASES = {"0.1.0": "87c931c57bdab83355c734fbedea0f3d99190308"}
"""The commit of each version, oldest first. This is the one list of them."""


def unpack(version: str, parent: Path) -> Path:
    """A directory for PYTHONPATH that holds the release's package. It runs on the installed dependencies."""
    directory = parent / f"release-{version}"
    if not directory.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASES[version], "couchring"], cwd=ROOT, capture_output=True
        )
        assert archive.returncode == 0, f"release {version} needs a full git clone: {archive.stderr.decode()}"
        directory.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", directory], check=True)
    return directory
