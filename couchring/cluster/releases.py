"""Which release each member runs, so that a feature that needs every node to be new can wait for that.

A node that is up says its release in its greeting. For one that is down, its record in the catalog does.
A record that has lost the fields, because an earlier release rewrote it, reads as the first release:
a feature then waits longer than it must, and never starts too soon.
"""

from typing import NamedTuple

from msgspec.structs import replace

from couchring import __version__
from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import FIRST_PROTOCOL, FIRST_RELEASE, PROTOCOL
from couchring.cluster.peers import Peers
from couchring.cluster.tables import MEMBERS
from couchring.errors import Unavailable


class Release(NamedTuple):
    protocol: int
    version: str


class Releases:
    """A feature passes the number of the protocol that brought it. Ask each time: a node can go back."""

    def __init__(self, catalog: Catalog, peers: Peers) -> None:
        self._catalog, self._peers = catalog, peers
        self._members: tuple[int, list[str]] = -1, []
        """As of an epoch. Listing them reads the disk, and some requests ask every time."""

    def of(self, node: str) -> Release:
        if node == self._peers.name:
            return Release(PROTOCOL, __version__)
        known = []
        if greeting := self._peers.greetings.get(node):
            known.append(Release(greeting.protocol, greeting.release))
        if not self._peers.is_up(node) and (member := self._catalog.get(MEMBERS, node)):
            # Either may be out of date, so the older one counts.
            known.append(Release(member.protocol, member.release))
        return min(known, default=Release(FIRST_PROTOCOL, FIRST_RELEASE))

    def speaks(self, node: str, protocol: int) -> bool:
        return self.of(node).protocol >= protocol

    def older_than(self, protocol: int) -> list[str]:
        """The members, up or down, that do not speak it."""
        if self._members[0] != (epoch := self._catalog.mirror.epoch):
            self._members = epoch, sorted(self._catalog.members())
        return [node for node in self._members[1] if not self.speaks(node, protocol)]

    def require(self, protocol: int, feature: str) -> None:
        """Refuse the request while a member is older. `feature` is the subject of the error's sentence."""
        if older := self.older_than(protocol):
            names = ", ".join(f"{node} ({self.of(node).version})" for node in older)
            raise Unavailable(
                f"{feature} has to wait until every node is upgraded. Upgrade or remove: {names}.",
                error="upgrade_required",
            )

    async def correct_records(self) -> None:
        """The first release does not write these fields, so a node that goes back to it leaves them wrong."""
        for node in self._peers.up():
            member, actual = self._catalog.get(MEMBERS, node), self.of(node)
            if member and actual.protocol == FIRST_PROTOCOL < member.protocol and self._peers.is_up(node):
                corrected = replace(member, protocol=actual.protocol, release=actual.version)
                await self._catalog.commit([self._catalog.change(MEMBERS, node, corrected)])
