"""A member's changes feed at the coordinator.

When the member's principals are not those of their token, the feed pauses where it stands, and first goes
through the past of the principals that were gained or lost. That is its backlog. If a node is away
meanwhile, the past of the lost ones is read once more when it is back.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from msgspec.structs import replace

from couchring.access.lead_changes import NewRoles, ReadMemberChanges, RoleBacklog
from couchring.access.tokens import Standing, sign, verify
from couchring.access.wakeups import MemberWakeups
from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import DatabaseCall
from couchring.databases.admin import Databases
from couchring.documents.audience import ROLE, Viewer
from couchring.feeds.changes import Feed, FeedRow
from couchring.feeds.lead_changes import FeedOptions, ReadChanges, Stretch
from couchring.feeds.tokens import START, format_token, is_signed, parse_token, token_of_seqs
from couchring.feeds.wakeups import Wakeups
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.shardmap import Database, Shard
from couchring.quorum.leads import Leads
from couchring.runtime.environment import Environment


@dataclass(frozen=True)
class Subscription:
    db: Database
    viewer: Viewer
    options: FeedOptions
    limit: int | None
    revocations: bool
    is_current: Callable[[], Awaitable[bool]]
    """Whether the user's credentials still make them this viewer."""


@dataclass(frozen=True)
class MemberFeeds:
    env: Environment
    catalog: Catalog
    leads: Leads
    databases: Databases
    database_wakeups: Wakeups
    wakeups: MemberWakeups

    def now(self) -> int:
        return int(self.env.now() * 1000)

    async def open(self, asked: Subscription, since: str, timed: bool) -> "MemberFeed":
        """Any token but the member's own reads from the start, as it does not say what they have had.

        `timed` says that the server has worked `since` out from a time.
        """
        principals = asked.viewer.principals
        first = Standing(self.now(), principals)
        if asked.options.descending:
            return MemberFeed(self, asked, "0", first)
        if since == "now":
            return MemberFeed(self, asked, await self._present(asked.db), first)
        if known := verify(asked.db, asked.viewer, since):
            position, was = known
            standing = _adjusted(was, principals, asked.revocations)
            gained = set(principals).difference(was.kept, was.gained, was.lost, was.doubted)
        else:
            if not is_signed(since):
                # What is no token at all is refused.
                parse_token(since)
            position, standing, gained = since if timed else "0", first, set(principals)
        if roles := {each for each in gained if each.startswith(ROLE)}:
            new_at = standing.new_at or await self._present(asked.db)
            standing = replace(standing, new=tuple(sorted(roles.union(standing.new))), new_at=new_at)
        return MemberFeed(self, asked, position, standing)

    async def _present(self, db: Database) -> str:
        return token_of_seqs((await self.databases.info(db)).seqs)


def _adjusted(was: Standing, principals: tuple[str, ...], revocations: bool) -> Standing:
    if {*was.kept, *was.gained} == set(principals) and (revocations or not (was.lost or was.rechecking)):
        return was
    kept = tuple(each for each in was.kept if each in principals)
    gained = tuple(each for each in principals if each not in kept)
    had = was.lost | dict.fromkeys(was.kept + was.gained, was.time)
    lost = {each: time for each, time in had.items() if revocations and each not in principals}
    return replace(was, kept=kept, gained=gained, lost=lost, backlog_at="", rechecking=False)


class MemberFeed(Feed):
    def __init__(self, parts: MemberFeeds, asked: Subscription, position: str, standing: Standing) -> None:
        since = parse_token(standing.backlog_at if standing.has_backlog else position)
        super().__init__(
            parts.catalog, parts.leads, parts.database_wakeups, asked.db, since, asked.options, asked.limit
        )
        self._parts, self._asked, self._standing = parts, asked, standing
        self._paused_at = position
        self._watching = self._is_still_doubtful = False

    @property
    def token(self) -> str:
        return self._signed(super().token)

    async def read(self, watch: bool = False) -> AsyncIterator[list[FeedRow]]:
        asked, self._watching = self._asked, watch
        if watch:
            self.changed = self._parts.wakeups.next_change(asked.db, asked.viewer)
        self._recheck_if_due()
        while True:
            before = self._position
            async for rows in super().read():
                # After the read, so that nothing is sent that was written once the user had lost a role.
                if not await asked.is_current():
                    self._position = before
                    self.changed.set()
                    yield []
                    return
                if rows or format_token(self._position) != format_token(before):
                    self._amend(time=max(self._standing.time, self._parts.now()))
                before = self._position
                rows[:] = [(self._signed(position), text) for position, text in rows]
                yield rows
            if self.pending:
                return
            if not self._standing.has_backlog:
                # The feed is at its end, and so past the place where any role was new.
                self._amend(new=(), new_at="")
                return
            self._end_backlog()

    def _amend(self, **fields: object) -> None:
        self._standing = replace(self._standing, **fields)

    def _recheck_if_due(self) -> None:
        standing, self._is_still_doubtful = self._standing, False
        is_due = standing.doubted and not standing.has_backlog and self._asked.revocations
        if is_due and self._leads.sees_all_members():
            self._paused_at, self._position = format_token(self._position), START
            self._amend(rechecking=True)

    def _end_backlog(self) -> None:
        was_recheck = self._standing.rechecking
        if was_recheck and not self._is_still_doubtful:
            self._amend(doubted={}, doubted_at="")
        self._position = parse_token(self._paused_at)
        self._amend(kept=self._asked.viewer.principals, gained=(), lost={}, backlog_at="", rechecking=False)
        if not was_recheck:
            self._recheck_if_due()

    def _advance(self, stretches: list[tuple[Shard, Stretch]]) -> list[FeedRow]:
        standing = self._standing
        if any(stretch.doubtful for _, stretch in stretches):
            if standing.rechecking:
                # The same rows at every try would keep a waiting client busy until the cluster is whole.
                self._is_still_doubtful = True
                for _, stretch in stretches:
                    stretch.rows, stretch.more, stretch.remaining = [], False, 0
                self._pending.clear()
            else:
                doubted_at = standing.doubted_at or self._paused_at
                self._amend(doubted=standing.doubted | standing.lost, doubted_at=doubted_at)
        if standing.new and _is_from_elsewhere(stretches, parse_token(standing.new_at)):
            # Another copy may have shown a document that the first had already taken from the role.
            self._amend(new=(), new_at="")
        return super()._advance(stretches)

    def _call(self, read: ReadChanges) -> DatabaseCall[list[Stretch]]:
        asked, standing, backlog, new = self._asked, self._standing, None, None
        if standing.rechecking:
            backlog = RoleBacklog((), standing.doubted, parse_token(standing.doubted_at))
        elif standing.has_backlog:
            backlog = RoleBacklog(standing.gained, standing.lost, parse_token(self._paused_at))
        if standing.new and asked.revocations:
            new = NewRoles(standing.new, parse_token(standing.new_at))
        read.watch = self._watching
        return ReadMemberChanges(read.db, read.map_id, read, asked.viewer, asked.revocations, backlog, new)

    def _signed(self, position: str) -> str:
        standing = self._standing
        if self._options.descending:
            return position
        if standing.has_backlog:
            position, standing = self._paused_at, replace(standing, backlog_at=position)
        return sign(self._db, self._asked.viewer, position, standing)


def _is_from_elsewhere(stretches: list[tuple[Shard, Stretch]], position: list[Piece]) -> bool:
    """Whether any of the rows are from a history other than the position's."""
    return any(
        piece.seq and piece.line != stretch.line and piece.within(shard.range)
        for shard, stretch in stretches
        if stretch.rows
        for piece in position
    )
