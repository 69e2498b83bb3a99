"""The parts that answer requests about documents and databases, put together."""

from collections.abc import Iterator
from typing import Any

from couchring.cluster.orphans import LocalOrphans
from couchring.cluster.retirements import RetirementPruner
from couchring.cluster.site import Site
from couchring.handoff.service import Handoff
from couchring.handoff.trails import Piece
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.batches import Batches
from couchring.quorum.changes import Feed
from couchring.quorum.compactor import Compactor
from couchring.quorum.courier import Courier
from couchring.quorum.databases import Databases
from couchring.quorum.designs import DesignCache
from couchring.quorum.ids import Ids
from couchring.quorum.lead_changes import FeedOptions, LeadChanges
from couchring.quorum.lead_writes import LeadWrites
from couchring.quorum.leads import Leads
from couchring.quorum.listing import Lister
from couchring.quorum.notices import Notices
from couchring.quorum.orphans import Orphans
from couchring.quorum.reader import Reader
from couchring.quorum.scatter import Scatter
from couchring.quorum.status import Status
from couchring.quorum.turns import Turns
from couchring.quorum.wakeups import Wakeups
from couchring.quorum.writer import Writer
from couchring.tasks import Tasks


class Coordinator:
    def __init__(self, site: Site, handoff: Handoff) -> None:
        self._site = site
        self.ids = Ids(site.config, site.env)
        self.leads = Leads(site, handoff.transfer)
        self.notices = Notices(site)
        self.reader = Reader(site, self.leads)
        self._courier = Courier(site, self.leads)
        self.writer = Writer(site, self._courier, self.reader, self.notices)
        self.batches = Batches()
        self.turns = Turns(site, self.leads)
        self.scatter = Scatter(site, self.leads)
        self.lister = Lister(site, self.leads, self.scatter)
        self.designs = DesignCache(site, self.lister, self.notices)
        self.compactor = Compactor(site)
        self.attachments = Attachments(site, handoff.blobs, self.compactor)
        self.databases = Databases(site, self.leads, self.compactor)
        self.status = Status(site, handoff.sync)
        self.auditor = handoff.auditor
        self.status.busy.append(lambda: handoff.auditor.busy)
        self._local_orphans, self._pruner = LocalOrphans(site), RetirementPruner(site)
        self.orphans = Orphans(site, self._local_orphans, self.databases, self.notices)
        self.status.busy.append(lambda: self._local_orphans.busy)
        self._tasks = Tasks()
        self._wakeups = Wakeups(site)
        self._lead_writes = LeadWrites(site, self.leads, handoff)
        self.change_filters = LeadChanges(site, self.leads, handoff.positions, self._wakeups).filters
        self.status.task_sources.append(self._compaction_tasks)

    def start(self) -> None:
        self.compactor.start()
        self._tasks.spawn(self._local_orphans.run())
        self._tasks.spawn(self._pruner.run())

    async def stop(self) -> None:
        await self.batches.drain()
        await self._courier.stop()
        await self.turns.stop()
        await self._tasks.stop()
        await self.compactor.stop()
        await self.designs.stop()

    def feed(self, db: Database, since: list[Piece], options: FeedOptions, limit: int | None = None) -> Feed:
        return Feed(self._site, self.leads, self._wakeups, db, since, options, limit)

    def _compaction_tasks(self) -> Iterator[dict[str, Any]]:
        for name, since in self.compactor.requested.items():
            now = int(self._site.env.now())
            yield {"type": "database_compaction", "database": name, "started_on": since, "updated_on": now}
