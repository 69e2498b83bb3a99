"""The parts of handoff on one node, put together."""

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.releases import Releases
from couchring.config.values import Config
from couchring.handoff.audit import Auditor
from couchring.handoff.blob_check import BlobChecker
from couchring.handoff.blobs import BlobTransfer
from couchring.handoff.hints import Hints
from couchring.handoff.puller import Pullers
from couchring.handoff.readiness import Readiness
from couchring.handoff.receiver import Receiver
from couchring.handoff.source import Source
from couchring.handoff.sync import Sync
from couchring.handoff.transfer import Transfer
from couchring.handoff.translation.recorder import Recorder
from couchring.handoff.translation.translator import Translator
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
        releases: Releases,
    ) -> None:
        hints = Hints(env, store, copies)
        self.blobs = BlobTransfer(store, peers)
        self.receiver = Receiver(store, peers, copies, self.blobs, hints)
        self.recorder = Recorder(store, peers, copies)
        pullers = Pullers(store, peers, releases, self.receiver, self.recorder)
        self.transfer = Transfer(copies, Source(store, copies), pullers)
        self.translator = Translator(peers, copies)
        self.sync = Sync(store, peers, catalog, copies, self.transfer, hints)
        self.auditor = Auditor(config, store, peers, catalog, problems, self.transfer)
        self._blob_checker = BlobChecker(store, peers, copies)
        self.readiness = Readiness(store, peers, catalog, problems, self.auditor)

    def start(self) -> None:
        self.sync.start()
        self.auditor.start()
        self.readiness.start()

    async def stop(self) -> None:
        await self.readiness.stop()
        await self.auditor.stop()
        await self.sync.stop()
