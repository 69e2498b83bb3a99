"""What the clients saw and what was done to the cluster: all that the checkers go by, beside the disks."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from hashlib import blake2b
from math import inf
from typing import Literal

from tests.simulation.client import Exchange

RECOVERY_SECONDS = 3.0
"""How long after a fault the nodes may still disagree about who is up: one silence, and one failed dial."""

Kind = Literal["split", "away", "disk", "clock"]


@dataclass
class Trouble:
    """`split`: links are cut. `away`: a node is dead or frozen. `disk`: it lost data, until it refills."""

    kind: Kind
    node: str
    start: float
    end: float = inf


@dataclass
class Write:
    exchange: Exchange
    doc: str
    parent: str | None
    """"" for a creation; None for a replicated revision, which cannot be refused."""
    mark: int
    """In its body, and in no other."""
    deleted: bool
    status: int
    rev: str


@dataclass
class Read:
    exchange: Exchange
    kind: Literal["document", "listing"]
    winners: dict[str, str]
    only: str | None = None
    """The one document that it asked for."""


@dataclass
class Echo:
    """Something was set and acknowledged, and then looked at."""

    what: str
    written: Exchange
    read: Exchange
    expected: object
    seen: object


@dataclass
class Page:
    exchange: Exchange
    rows: list[tuple[str, list[str]]]
    complete: bool


@dataclass
class History:
    exchanges: list[Exchange] = field(default_factory=list)
    on_data_path: list[Exchange] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)
    echoes: list[Echo] = field(default_factory=list)
    purges: list[tuple[Exchange, str, list[str]]] = field(default_factory=list)
    """With the document, and the revisions that the answer says are gone."""
    feeds: defaultdict[str, list[Page]] = field(default_factory=lambda: defaultdict(list))
    troubles: list[Trouble] = field(default_factory=list)
    events: list[tuple[float, str]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    """What a node would have logged with a traceback."""
    thin: list[str] = field(default_factory=list)
    """Acknowledged writes that were found on too few disks."""
    parents: defaultdict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    """For each document, every revision that any copy ever stored."""
    stored_marks: set[int] = field(default_factory=set)
    tombstones: set[str] = field(default_factory=set)

    def ancestors(self, doc: str, rev: str) -> Iterator[str]:
        while rev := self.parents[doc].get(rev, ""):
            yield rev

    def had(self, kind: Kind) -> bool:
        return any(trouble.kind == kind for trouble in self.troubles)

    def during(self, start: float, end: float) -> list[Trouble]:
        """The troubles that a request of that time could have felt."""
        felt = (each for each in self.troubles if each.start <= end and start <= each.end + RECOVERY_SECONDS)
        return [each for each in felt if each.kind != "clock"]

    def connected(self, start: float, end: float) -> bool:
        """No link is cut, and at most one node is in trouble, so any node can reach a quorum."""
        troubles = self.during(start, end)
        return all(each.kind != "split" for each in troubles) and len({each.node for each in troubles}) <= 1

    def steady(self, start: float, end: float) -> bool:
        """Connected, and no node has just failed or come back. Nodes may join and shards move."""
        edges = (edge for each in self.during(start, end) for edge in (each.start, each.end))
        return self.connected(start, end) and not any(start - RECOVERY_SECONDS <= at <= end for at in edges)

    def transcript(self) -> list[str]:
        lines = [(at, f"[{at:.4f}] {text}") for at, text in self.events]
        lines += [(each.end, str(each)) for each in self.exchanges]
        return [line for _, line in sorted(lines, key=lambda line: line[0])]

    def fingerprint(self) -> str:
        facts = self.events, [(each.node, each.end, each.status, each.body) for each in self.exchanges]
        return blake2b(repr(facts).encode(), digest_size=8).hexdigest()
