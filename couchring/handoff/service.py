"""The parts of handoff on one node, put together."""

from couchring.cluster.site import Site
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


class Handoff:
    def __init__(self, site: Site) -> None:
        hints = Hints(site)
        self.blobs = BlobTransfer(site)
        self.receiver = Receiver(site, self.blobs, hints)
        self.transfer = Transfer(site, self.receiver)
        self.positions = Positions(site)
        self.sync = Sync(site, self.transfer, hints)
        self.auditor = Auditor(site, self.transfer)
        self._source = Source(site)
        self._blob_checker = BlobChecker(site)
        self.standing = Standing(site, self.auditor)

    def start(self) -> None:
        self.sync.start()
        self.auditor.start()
        self.standing.start()

    async def stop(self) -> None:
        await self.standing.stop()
        await self.auditor.stop()
        await self.sync.stop()
