"""One process to a name. A twin is a second one, as when a copy of a data directory is started.

A member's record says where the name is at home, and counts its moves. A node takes the record only after it
has looked for a process that holds the name. If one was out of reach, the count tells it that it has lost.
"""

import asyncio

from couchring.cluster.catalog import Catalog
from couchring.cluster.gate import Gate
from couchring.cluster.link import UNREGISTERED, Claim, Link
from couchring.cluster.peers import Peers
from couchring.cluster.tables import MEMBERS, Member
from couchring.config.core import HEARTBEAT_SECONDS, SILENCE_SECONDS
from couchring.errors import StartupError

KIND = "twin"

_PATIENCE_SECONDS = 2 * SILENCE_SECONDS
"""A member that has a link to a process for this long has heard from it meanwhile."""


class Twins:
    def __init__(self, catalog: Catalog, peers: Peers, gate: Gate) -> None:
        self._catalog, self._peers, self._gate = catalog, peers, gate
        self._serving = False
        catalog.on_change(MEMBERS, lambda *_: self._check_record())
        peers.on_rival(self._give_way_to)

    def watch(self) -> None:
        """From here on, the node gives way to one that takes its name."""
        self._serving = True
        self._check_record()

    def is_here(self, record: Member) -> bool:
        claim = self._peers.claim
        return (record.host, record.peer_port) == (claim.host, claim.port)

    async def rule_out(self, record: Member) -> None:
        """Raise StartupError if another process runs as that member."""
        peers, now = self._peers, asyncio.get_running_loop().time
        first_seen: dict[tuple[str, bytes], float] = {}
        while True:
            addresses = {peers.name: (record.host, record.peer_port)} | peers.addresses
            home, *links = await asyncio.gather(*(peers.knock(*each) for each in addresses.items()))
            self._check_home(home, record)
            rivals = {link.peer: rival for link in links if (rival := self._rival_seen_by(link))}
            if not rivals:
                return
            for witness, rival in rivals.items():
                if now() - first_seen.setdefault((witness, rival.run), now()) > _PATIENCE_SECONDS:
                    raise self._running_at(rival.host, rival.port)
            await asyncio.sleep(HEARTBEAT_SECONDS)

    def _check_home(self, link: Link, record: Member) -> None:
        hello, peers = link.greeting, self._peers
        if hello and (hello.name, hello.cluster) == (peers.name, peers.cluster):
            if hello.run != peers.claim.run:
                raise self._running_at(record.host, record.peer_port)
        elif link.mute and not self.is_here(record):
            raise StartupError(
                f"a member named {peers.name} is running already at {record.host}:{record.peer_port}, or so "
                "it seems: a process there takes connections and does not answer. End it first"
            )

    def _rival_seen_by(self, link: Link) -> Claim | None:
        hello, ours = link.greeting, self._peers.claim
        if hello is None or hello.cluster != self._peers.cluster or hello.yours is None:
            return None
        counts = hello.yours.outranks(ours) if self._serving else hello.yours.is_apart_from(ours)
        return hello.yours if counts else None

    def _running_at(self, host: str, port: int) -> StartupError:
        return StartupError(
            f"a member named {self._peers.name} is running already at {host}:{port}: stop it first to move "
            "it, or give this node another --name and an empty data directory"
        )

    def _check_record(self) -> None:
        if record := self._catalog.get(MEMBERS, self._peers.name):
            self._give_way_to(Claim(record.moves, b"", record.host, record.peer_port))

    def _give_way_to(self, rival: Claim) -> None:
        ours = self._peers.claim
        if self._serving and UNREGISTERED < ours.moves < rival.moves and rival.is_apart_from(ours):
            self._gate.shut(
                KIND,
                f"Another process has taken over as member {self._peers.name}, at {rival.host}:{rival.port}, "
                "so this one serves nothing. Stop it; or stop the other, and restart this one.",
                for_good=True,
            )
