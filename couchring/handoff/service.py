"""The parts of handoff on one node, put together."""

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.config.values import Config
from couchring.handoff.audit import Auditor
from couchring.handoff.blob_check import BlobChecker
from couchring.handoff.blobs import BlobTransfer
from couchring.handoff.hints import Hints
from couchring.handoff.positions import Positions
from couchring.handoff.receiver import Receiver
from couchring.handoff.source import Source
from couchring.handoff.standing import Standing
from couchring.handoff.sync import Sync
from couchring.handoff.transfer import Transfer
from couchring.runtime.environment import Environment
from couchring.storage.store import Store


class Handoff:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        problems: Problems,
    ) -> None:
        hints = Hints(env, store, copies)
        self.blobs = BlobTransfer(store, peers)
        self.receiver = Receiver(store, peers, copies, self.blobs, hints)
        self.transfer = Transfer(store, peers, copies, self.receiver)
        self.positions = Positions(peers, copies)
        self.sync = Sync(store, peers, catalog, copies, self.transfer, hints)
        self.auditor = Auditor(config, store, peers, catalog, problems, self.transfer)
        self._source = Source(store, peers, copies)
        self._blob_checker = BlobChecker(store, peers, copies)
        self.standing = Standing(store, peers, catalog, problems, self.auditor)

    def start(self) -> None:
        self.sync.start()
        self.auditor.start()
        self.standing.start()

    async def stop(self) -> None:
        await self.standing.stop()
        await self.auditor.stop()
        await self.sync.stop()
