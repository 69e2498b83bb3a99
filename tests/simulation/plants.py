"""Bugs planted in the product for the length of a `with`, to show that the checkers can fail."""

import asyncio
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from unittest.mock import patch

from msgspec.structs import replace

from couchring.cluster.copies import LocalCopies
from couchring.documents import edits, tree
from couchring.feeds.wakeups import Wakeups
from couchring.handoff.sync import Sync
from couchring.handoff.translation.seqmap import Piece
from couchring.handoff.translation.translator import Translator
from couchring.quorum.quorums import Quorum
from couchring.quorum.reader import Reader
from couchring.quorum.writer import Writer
from couchring.rebalance.commands import Commands
from couchring.rebalance.steps import STEPS
from couchring.storage.journal import Journal
from couchring.storage.store import Store

Plant = AbstractContextManager


def acknowledge_before_fsync() -> Plant:
    class Unsynced:
        def __init__(self, disk) -> None:
            self._disk = disk

        def __getattr__(self, name: str):
            return getattr(self._disk, name)

        async def write(self, batch, *, sync: bool) -> None:
            await self._disk.write(batch, sync=False)

    make = Journal.__init__
    return patch.object(Journal, "__init__", lambda self, disk: make(self, Unsynced(disk)))


def drop_the_old_copy_early() -> Plant:
    """As soon as the new one is filled, without a time in which both are written."""
    return patch.dict(STEPS, build_indexes=STEPS["build_indexes"]._replace(then="done"))


def _translating(shift) -> Plant:
    translate = Translator.translate

    async def wrongly(self, db, copy, piece):
        found = await translate(self, db, copy, piece)
        return [each if each.line == piece.line or not piece.seq else shift(each) for each in found]

    return patch.object(Translator, "translate", wrongly)


def translate_a_token_too_far() -> Plant:
    return _translating(lambda piece: replace(piece, seq=piece.seq + 1))


def translate_no_token() -> Plant:
    return _translating(lambda piece: Piece(*piece.range))


@contextmanager
def skip_the_epoch_check() -> Iterator[None]:
    """A copy does the work that it is sent, by whatever map it was routed, even while it is erased."""

    def serve(self, kind, handler, chore=False) -> None:
        self._peers.serve(kind, lambda call, sender: handler(self._catalog.database(call.db), call, sender))

    with (
        patch.multiple(LocalCopies, serve=serve, check=lambda self, db: None),
        patch.object(Store, "_is_in_trash", lambda *_: False),
    ):
        yield


def accept_an_edit_of_any_revision() -> Plant:
    def apply_edit(known, edit, contents, retry):
        if edit.path and edit.path[0] in known.parents:
            return edits._grow(known, edit, edit.path[0], contents)
        return edits.apply_edit(known, edit, contents, retry)

    return patch("couchring.quorum.lead_writes.apply_edit", apply_edit)


def read_one_copy() -> Plant:
    choose = Reader._choose
    return patch.object(Reader, "_choose", lambda self, shard, _: choose(self, shard, Quorum("one")))


def let_the_shortest_branch_win() -> Plant:
    order = tree.rev_order
    return patch.object(tree, "rev_order", lambda rev: (-order(rev)[0], rev))


def ask_etcd_before_a_write() -> Plant:
    submit = Writer.submit

    async def after_asking(self, *arguments):
        await self._catalog.hold("writer", 1)
        return await submit(self, *arguments)

    return patch.object(Writer, "submit", after_asking)


def forget_a_reshard() -> Plant:
    return patch.object(Commands, "reshard", lambda *_: asyncio.sleep(0))


def wake_no_feed() -> Plant:
    return patch.object(Wakeups, "note_interest", lambda *_: None)


def never_pull_what_is_offered() -> Plant:
    return patch.object(Sync, "_is_news", lambda *_: False)


def take_absence_for_proof() -> Plant:
    def on_database(self, _name, old, new) -> None:
        if old is not None and (new is None or new.id != old.id):
            self._store.drop(old.key)

    return patch.object(LocalCopies, "_on_database", on_database)


def ignore_what_jobs_retire() -> Plant:
    return patch.object(LocalCopies, "retire", lambda *_: None)
