"""The simulation's clients, and one for what it leaves out: a JavaScript view."""

from tests.simulation import workload
from tests.simulation.cluster import MAIN
from tests.simulation.history import Read, Write

_VIEW = {"views": {"revs": {"map": "function (doc) { emit(doc.mark, doc._rev); }"}}}


class Workload(workload.Workload):
    async def prepare(self, q: int, indexed: bool = True) -> None:
        demand, self._indexed = self._cluster.demand, indexed
        await demand("PUT", f"/{MAIN}?q={q}", done=412)
        await demand("POST", f"/{MAIN}/_index", {"index": {"fields": ["mark"]}, "ddoc": "marks"})
        await demand("PUT", f"/{MAIN}/_design/js", _VIEW, done=409)
        await self.bulk(workload.OLD + workload.HOT)

    async def listing(self, via: None = None) -> None:
        if self._random.random() < 2 / 3:
            await super().listing()
        elif (exchange := await self._request("GET", "_design/js/_view/revs")).status == 200:
            winners = {row["id"]: row["value"] for row in exchange.json["rows"]}
            self._history.reads.append(Read(exchange, "listing", winners))

    def _record(self, writes: list[Write]) -> list[Write]:
        """Without a count of the disks, which cannot be read while their nodes run."""
        self._history.writes += writes
        for write in writes:
            if write.status in (201, 202) and write.parent is not None:
                self._revs[write.doc] = "" if write.deleted else write.rev
        return writes
