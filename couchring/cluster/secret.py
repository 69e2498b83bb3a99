"""Whether this node's secret is the cluster's.

A failed handshake does not say which end is wrong, so the catalog keeps a slow hash of the secret.
"""

import asyncio
import logging
from contextlib import suppress

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.backend import RETRY_SECONDS
from couchring.cluster.gate import Gate
from couchring.cluster.keyring import CURRENT, SECRETS, Keyring, SecretHashes
from couchring.cluster.messages import Call
from couchring.cluster.mirror import Entry
from couchring.cluster.peers import Peers
from couchring.cluster.problems import WHOLE_CLUSTER, Problems
from couchring.cluster.releases import Releases
from couchring.cluster.tables import MEMBERS
from couchring.errors import StartupError, Unavailable
from couchring.partition.workers import node_of, nodes_of

log = logging.getLogger(__name__)

_KIND = "wrong_secret"
_WRONG = (
    "This node's COUCHRING_SECRET is not the cluster's, so it serves nothing. Restart it with the right one. "
    "A new secret takes effect once every member runs with it."
)
_WAITING = "secret_change_waiting"
_CHANGES_SECRETS = 2
"""The protocol from which a node can have two."""
_WATCH_SECONDS = 1.0
"""How long etcd gets to correct a newcomer's copy of the catalog, which may be from an earlier attempt."""


class ReadNewSecret(Call[str]):
    """The hash of the receiver's COUCHRING_SECRET."""

    wire_name = "ReadNewSecret"


class SecretCheck:
    def __init__(
        self,
        keyring: Keyring,
        catalog: Catalog,
        peers: Peers,
        gate: Gate,
        problems: Problems,
        releases: Releases,
    ) -> None:
        self._keyring, self._catalog, self._peers = keyring, catalog, peers
        self._gate, self._problems, self._releases = gate, problems, releases
        self._outvoted: SecretHashes | None = None
        """A record that is to give way to this node's secret."""
        self._voters: set[str] | None = None
        """The other members that were seen to have this node's secret, or None if the operator decided."""
        peers.serve(ReadNewSecret, lambda *_: keyring.new_hash)

    @property
    def _hash(self) -> str:
        return self._keyring.hash_in_use

    def prepare(self, is_new: bool) -> None:
        """With `is_new`, the operator vouches for this node's secret."""
        self._keyring.prepare()
        if is_new:
            self._outvoted = self._record()

    def is_wrong(self, starting: bool) -> bool:
        """For a member."""
        record, (agreeing, refusing, members) = self._record(), self._votes()
        if record is None:
            # Of two that disagree, the one that was there first is believed.
            return refusing >= agreeing if starting else 2 * refusing > members
        if self._hash in record.accepted:
            self._outvoted = None
            return False
        # A majority is not enough: one bad file of settings may have reached most of the members.
        if agreeing == members:
            self._outvoted, self._voters = record, set(self._peers.addresses)
        elif self._voters is not None and not self._voters.issuperset(self._peers.addresses):
            self._outvoted = None
        return record != self._outvoted

    def keeps_out(self) -> bool:
        """For a member that starts. It stays up, since the others may be on their way to the same secret."""
        if wrong := self.is_wrong(starting=True):
            self._gate.shut(_KIND, _WRONG)
        return wrong

    async def check_newcomer(self) -> None:
        """etcd lets anyone write a member's record, so a node makes sure of its secret before it does."""
        if self._refuses_newcomer():
            await asyncio.sleep(_WATCH_SECONDS)
        told = False
        while not self._refuses_newcomer():
            members = self._catalog.members()
            if self._record() or self._is_founder() or self._peers.name in members or self._linked():
                return
            if not told:
                log.warning("waiting for a member to come up and confirm this node's COUCHRING_SECRET")
            told = True
            await asyncio.sleep(RETRY_SECONDS)
        raise StartupError("the cluster's members have another COUCHRING_SECRET than this node")

    def condition(self) -> list[Entry]:
        """To commit with a newcomer's record: the hash is as it was checked, or else is the founder's."""
        record = self._record()
        if record is None and self._is_founder():
            record = SecretHashes((self._hash,))
        return [self._catalog.change(SECRETS, CURRENT, record)]

    async def review(self) -> None:
        """While the node serves."""
        if self.is_wrong(starting=False):
            self._gate.shut(_KIND, _WRONG, for_good=True)
            return
        message = "Node {} has another COUCHRING_SECRET than the cluster. Restart it with the right one."
        self._problems.replace(_KIND, {node: message.format(node) for node in self._refusing()})
        if self._is_due():
            with suppress(Unavailable):
                await self._record_hash()
        with suppress(Unavailable):
            await self._finish_change()

    async def _finish_change(self) -> None:
        """Make the new secret the cluster's, if every member has it."""
        catalog, peers, keyring = self._catalog, self._peers, self._keyring
        if not keyring.is_changing:
            self._problems.clear(_WAITING, WHOLE_CLUSTER)
            return
        # A commit brings this copy of the catalog up to date. It may lack members.
        own = catalog.change(MEMBERS, peers.name, catalog.get(MEMBERS, peers.name))
        message = "The new COUCHRING_SECRET takes effect once every member runs with it, and etcd is up."
        able = [node for node in self._linked() if self._releases.speaks(node, _CHANGES_SECRETS)]
        hashes = await peers.tell(able, ReadNewSecret())
        ready = {node for node, each in hashes.items() if each == keyring.new_hash}
        if lacking := nodes_of(sorted(peers.addresses.keys() - ready)):
            message += f" It waits for {', '.join(lacking)}."
        self._problems.report(_WAITING, WHOLE_CLUSTER, message)
        if lacking or not await catalog.commit([own]):
            return
        if keyring.is_changing and ready >= peers.addresses.keys():
            change = catalog.change(SECRETS, CURRENT, keyring.changed_record())
            if await catalog.commit([change]):
                log.warning("the cluster's secret has been changed")

    def _is_due(self) -> bool:
        record, (agreeing, _, members) = self._record(), self._votes()
        if record is None:
            return 2 * agreeing > members
        return not self.is_wrong(starting=False) and self._hash not in record.accepted

    async def _record_hash(self) -> None:
        catalog, name = self._catalog, self._peers.name
        # A commit brings this copy of the catalog up to date. It may lack members that have a say.
        unchanged = catalog.change(MEMBERS, name, catalog.get(MEMBERS, name))
        if await catalog.commit([unchanged]) and self._is_due():
            before, change = self._record(), catalog.change(SECRETS, CURRENT, SecretHashes((self._hash,)))
            if await catalog.commit([change]) and before is not None:
                log.warning("the cluster's secret has been changed")

    def _refuses_newcomer(self) -> bool:
        record = self._record()
        if record is None:
            return len(self._refusing()) > len(self._linked())
        return self._hash not in record.accepted and record != self._outvoted

    def _is_founder(self) -> bool:
        """A node that was alone brings the records of its further workers with it."""
        name = self._peers.name
        return all(each != name and node_of(each) == name for each in self._catalog.members())

    def _record(self) -> SecretHashes | None:
        return self._catalog.get(SECRETS, CURRENT)

    def _linked(self) -> list[str]:
        return [node for node in self._peers.addresses if self._peers.is_up(node)]

    def _refusing(self) -> list[str]:
        return [node for node in self._peers.addresses if node in self._peers.rebuffed_by]

    def _votes(self) -> tuple[int, int, int]:
        """How many members have this node's secret, how many have another, and how many there are."""
        itself = self._catalog.members().keys() & {self._peers.name}
        members = len(self._peers.addresses) + len(itself)
        return len(self._linked()) + len(itself), len(self._refusing()), members
