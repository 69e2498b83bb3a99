"""How many copies a request waits for, and which of them count. No I/O."""

import re
from collections import Counter
from collections.abc import Callable

from msgspec import Struct

from couchring.config.core import QUORUM_WORDS
from couchring.errors import BadRequest, Unavailable
from couchring.partition.shardmap import Shard


class Quorum(Struct, frozen=True, array_like=True):
    wanted: int | str = "quorum"
    """A number, or one of QUORUM_WORDS."""
    strict: bool = False
    """Missing it is an error, where CouchDB would answer with what it has."""
    zone: str = ""
    """The coordinator's, for `local_quorum`."""

    def need(self, shard: Shard, zone_of: Callable[[str], str]) -> tuple[int, list[str]]:
        """How many answers, and from which nodes."""
        nodes = [copy.node for copy in shard.copies]
        wanted = self.wanted
        if isinstance(wanted, int):
            return wanted, nodes
        if wanted == "local_quorum":
            nodes = [node for node in nodes if zone_of(node) == self.zone] or nodes
        return {"one": 1, "all": len(nodes)}.get(wanted, len(nodes) // 2 + 1), nodes


DEFAULT = Quorum()


def parse_wanted(name: str, value: object) -> int | str:
    if isinstance(value, str) and value in QUORUM_WORDS:
        return value
    text = str(value) if isinstance(value, str) or (type(value) is int and abs(value) < 10**6) else ""
    if not re.fullmatch(r"[-+]?[0-9]{1,6}", text):
        raise BadRequest(f"`{name}` must be a number or one of {', '.join(QUORUM_WORDS)}.")
    return max(int(text), 1)


def missed(answered: int, needed: int, consequence: str) -> Unavailable:
    return Unavailable(
        f"Only {answered} of the {needed} copies needed {consequence}.", error="quorum_not_met"
    )


class MissedQuorums(Counter[str]):
    """How many of each kind of request, "read" and "write", had fewer copies than they asked for."""
