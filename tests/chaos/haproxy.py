"""HAProxy with the configuration in deploy/, changed only where it names addresses."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from tests.harness.program import ROOT

NODE_HEADER = "x-couchring-node"


def tool(name: str, package: str) -> str:
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))
    if found is None:
        raise SystemExit(f"{name} is not installed. On Debian: apt-get install {package}")
    return found


def haproxy_command(directory: Path, listen: str, nodes: Mapping[str, str]) -> list[str]:
    """`listen` and each node's address are HOST:PORT."""
    lines = []
    for line in (ROOT / "deploy/haproxy.cfg").read_text().splitlines():
        if line.lstrip().startswith("bind "):
            lines.append(f"    bind {listen}")
        elif not line.lstrip().startswith("server "):
            lines.append(line)
    lines += [f"    server {name} {address}" for name, address in nodes.items()]
    file = directory / "haproxy.cfg"
    file.write_text("\n".join(lines) + "\n")
    return [tool("haproxy", "haproxy"), "-db", "-f", str(file)]
