"""A network that exists only for this run: a bridge with the clients on it, and a namespace for each host.

The run's process is the first of new user, process, mount and network namespaces. However it ends, the kernel
ends all that it started and removes all of this. There is no link to the machine's own network.
"""

import os
import socket
import subprocess
import sys
from collections.abc import Iterable

from tests.chaos.haproxy import tool

CLIENTS = "10.77.0.1"
_INSIDE = "CHAOS_ISOLATED"
_RULES = """
flush ruleset
table ip chaos {{
    chain input {{
        type filter hook input priority 0
        {}
    }}
}}
"""


def isolate() -> None:
    """Run this program again inside the namespaces and exit with it, unless this is that run."""
    if _INSIDE in os.environ:
        return
    # unshare itself holds back SIGTERM, so this process stays to take signals, and its death ends the rest.
    command = [tool("setpriv", "util-linux"), "--pdeathsig=KILL", tool("unshare", "util-linux")]
    command += ["--map-root-user", "--net", "--mount", "--pid", "--mount-proc", "--fork", "--kill-child"]
    sys.exit(subprocess.call([*command, *sys.orig_argv], env=os.environ | {_INSIDE: "1"}))


class Network:
    def __init__(self, hosts: Iterable[str]) -> None:
        if os.getpid() != 1 or [name for _, name in socket.if_nameindex()] != ["lo"]:
            raise SystemExit("not in new, empty namespaces")
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(hosts, 11)}
        self._ip, self._nft = tool("ip", "iproute2"), tool("nft", "nftables")
        # The names of the hosts' namespaces go into a /run of our own.
        subprocess.run([tool("mount", "mount"), "-n", "-t", "tmpfs", "chaos", "/run"], check=True)
        self._configure([], "link set lo up", "link add hub type bridge", *_up("hub", CLIENTS))
        for name, address in self.addresses.items():
            self._configure(
                [],
                f"netns add {name}",
                f"link add {name} type veth peer name eth0 netns {name}",
                f"link set {name} master hub up",
            )
            self._configure(self.inside(name), "link set lo up", *_up("eth0", address))

    def inside(self, host: str) -> list[str]:
        """What goes before a command, to run it on that host."""
        return [tool("nsenter", "util-linux"), f"--net=/run/netns/{host}"]

    def deafen(self, host: str, senders: Iterable[str]) -> None:
        """From now on the host drops what these hosts send, and nothing else."""
        rules = _RULES.format("\n".join(f"ip saddr {self.addresses[each]} drop" for each in senders))
        subprocess.run([*self.inside(host), self._nft, "-f", "-"], input=rules.encode(), check=True)

    def _configure(self, where: list[str], *commands: str) -> None:
        subprocess.run([*where, self._ip, "-batch", "-"], input="\n".join(commands).encode(), check=True)


def _up(device: str, address: str) -> tuple[str, str]:
    return f"address add {address}/24 dev {device}", f"link set {device} up"
