"""Changing settings while the cluster runs: one node's own, and the defaults for all.

It is in this package because `[admins]` is among them: no layer keeps a password in the clear.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from copy import deepcopy
from pathlib import Path

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.tables import SETTINGS, Table
from couchring.config.auth import ADMINS
from couchring.config.http import LOCKED_SECTIONS, MAX_SETTING_BYTES
from couchring.config.ini import check_entry, declare_all, read_ini
from couchring.config.origins import DescribedSetting, describe_settings
from couchring.config.values import Config, Layer, Values, text_in_force
from couchring.documents import json
from couchring.errors import BadRequest, Forbidden, NotFound, StartupError
from couchring.partition.workers import nodes_of, workers_of
from couchring.storage.store import Store

log = logging.getLogger(__name__)

_NOTE = "settings"
_FILE_STEADY_SECONDS = 1.0

REMOVED_ADMINS = Table("removed-admin", bool)
"""So that a new node's COUCHDB_USER does not bring one back."""


class Exceptions(Struct, frozen=True):
    """The nodes on which a default is not known to hold."""

    overriding: list[str]
    down: list[str]


class ReadSettings(Call[Values]):
    wire_name = "ReadSettings"


class DescribeSettings(Call[list[DescribedSetting]]):
    wire_name = "DescribeSettings"


class ChangeSetting(Call[str]):
    """Answered with the value before."""

    wire_name = "ChangeSetting"
    section: str
    key: str
    text: str | None
    """None removes the key."""
    keep: bool = True
    """Over a restart."""


class ReloadSettings(Call[None]):
    wire_name = "ReloadSettings"


class ShareSettings(Call[None]):
    """From a node's first worker, which alone changes the node's settings, to the others."""

    wire_name = "ShareSettings"
    file: Values
    own: Values
    kept: Values
    unsaved_admins: dict[str, str]


class WantSettings(Call[None]):
    """Answered once the sender has been sent `ShareSettings`, and has taken them."""

    wire_name = "WantSettings"


class Settings:
    def __init__(
        self,
        config: Config,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        hash_admin: Callable[[str, str], Awaitable[str]],
    ) -> None:
        declare_all()
        self._store, self._peers, self._catalog = store, peers, catalog
        self._config, self._hash_admin = config, hash_admin
        self._file: Path | None = None
        self._facts: Values = {}
        self._followed: Values | None = None
        self._started = False
        self._unsaved_admins: dict[str, str] = {}
        self._kept: Values = _usable(json.decode(store.note(_NOTE) or b"{}"))
        self._config.replace(Layer.NODE, self._kept)
        catalog.on_change(SETTINGS, self._on_defaults)
        peers.serve(ReadSettings, lambda *_: self._config.merged())
        peers.serve(DescribeSettings, lambda *_: describe_settings(config, self._facts))
        peers.serve(ChangeSetting, lambda call, _: self.change(call))
        peers.serve(ReloadSettings, lambda *_: self._reload())
        peers.serve(ShareSettings, self._on_shared)
        peers.serve(WantSettings, lambda _, sender: self._share([sender]))
        peers.on_link(lambda worker: self._share_soon(workers_of(peers.node, [worker])))

    def started_from(self, file: Path | None, facts: Values) -> None:
        """The INI file, for a reload, and what the command line says, under CouchDB's keys for it."""
        self._file, self._facts = file, facts

    async def start(self) -> None:
        self._load_defaults()
        await self._load_file(self._config.layer(Layer.FILE))
        self._started = True
        self._share_soon(self._peers.siblings())

    async def follow_first_worker(self) -> None:
        """Before another worker serves. If the first is down, what this one last had from it stays."""
        await self._peers.tell([self._peers.node], WantSettings())

    def defaults(self) -> Values:
        return self._catalog.records(SETTINGS)

    async def change_default(self, section: str, key: str, text: str | None) -> str:
        """For every node. When this returns, all that are up have the change."""
        text = await self._accept(section, key, text)
        before = ""

        def edit(keys: dict[str, str] | None) -> dict[str, str] | None:
            nonlocal before
            before = (keys or {}).get(key, "")
            if text is None and not before:
                raise unknown_setting()
            after = _with({section: keys or {}}, section, key, text or None).get(section)
            if section == ADMINS and before and not after:
                raise _last_admin()
            return after

        catalog = self._catalog
        if section == ADMINS and not text and key in self.defaults().get(ADMINS, {}):
            await catalog.update(REMOVED_ADMINS, key, lambda _: True)
        await catalog.update(SETTINGS, section, edit)
        if section == ADMINS and key in self._unsaved_admins:
            del self._unsaved_admins[key]
            self._load_defaults()
        return before

    async def exceptions_to(self, section: str, key: str) -> Exceptions:
        """Ask every node what it makes of the key."""
        answers = await self._peers.broadcast(ReadSettings())
        members, wanted = self._catalog.members(), self._default(section, key)
        asked = [node for node in members if node in answers]
        overriding = [node for node in asked if text_in_force(answers[node], section, key) != wanted]
        return Exceptions(
            nodes_of(overriding), [node for node in nodes_of(members) if node not in nodes_of(asked)]
        )

    def assume_admin(self, name: str, hashed: str) -> None:
        """Act as if the catalog had this admin, until the node stops or the catalog's entry changes."""
        self._unsaved_admins[name] = hashed
        self._load_defaults()
        self._share_soon(self._peers.siblings())

    async def change(self, call: ChangeSetting) -> str:
        """For this node."""
        section, key = call.section, call.key
        text = await self._accept(section, key, call.text)
        before = self._config.text(section, key)
        if text is None:
            if before is None:
                raise unknown_setting()
            text = self._removal(section, key)
        if section == ADMINS and not text and self._config.section(ADMINS).keys() == {key}:
            raise _last_admin()
        await self.set_own(section, key, text, call.keep)
        return before or ""

    async def set_own(self, section: str, key: str, text: str | None, keep: bool = True) -> None:
        """Write this node's layer as it is told. With None, the layers below show."""
        self._config.replace(Layer.NODE, _with(self._config.layer(Layer.NODE), section, key, text))
        if keep:
            self._kept = _with(self._kept, section, key, text)
            await self._store.set_note(_NOTE, json.encode(self._kept))
        await self._share(self._peers.siblings())

    async def follow_file(self) -> None:
        """Take up the INI file if it has changed. Raises StartupError if it cannot be used."""
        if self._file is None or (values := read_ini(self._file)) == self._followed:
            return
        # An editor empties a file before it writes it, and half a file may lack the admins.
        await asyncio.sleep(_FILE_STEADY_SECONDS)
        if read_ini(self._file) == values:
            await self._load_file(deepcopy(values))
            self._followed = values
            await self._share(self._peers.siblings())

    def _shared(self) -> ShareSettings:
        layer = self._config.layer
        return ShareSettings(layer(Layer.FILE), layer(Layer.NODE), self._kept, self._unsaved_admins)

    async def _share(self, workers: list[str]) -> None:
        if workers and self._peers.is_first:
            await self._peers.tell(workers, self._shared())

    def _share_soon(self, workers: list[str]) -> None:
        for worker in workers if self._peers.is_first and self._started else ():
            self._peers.notify(worker, self._shared())

    def _on_shared(self, call: ShareSettings, _sender: str) -> Awaitable[None] | None:
        self._config.replace(Layer.FILE, call.file)
        self._config.replace(Layer.NODE, call.own)
        self._unsaved_admins = call.unsaved_admins
        self._load_defaults()
        if call.kept == self._kept:
            return None
        self._kept = call.kept
        self._store.stage_note(_NOTE, json.encode(self._kept))
        return self._store.journal.durable()

    def _removal(self, section: str, key: str) -> str | None:
        """Take away the node's own value if it has one, and else hide the one from below."""
        cluster, file, own = (key in self._config.layer(layer).get(section, {}) for layer in Layer)
        # To remove an admin must not bring back an earlier password.
        return "" if (cluster or file) and (section == ADMINS or not own) else None

    async def _accept(self, section: str, key: str, text: str | None) -> str | None:
        if section in LOCKED_SECTIONS:
            raise Forbidden(f"Config section blacklisted for modification over HTTP API: {section}")
        for what, name in (("section", section), ("key", key)):
            if not name.isprintable() or "[" in name or "]" in name or len(name) > MAX_SETTING_BYTES:
                raise BadRequest(f"Invalid configuration {what}")
        if not text:
            return text
        if not text.replace("\t", "").isprintable():
            raise BadRequest("Invalid configuration value: it must be one line of text")
        check_entry(section, key, text)
        return await self._hash_admin(key, text) if section == ADMINS else text

    def _default(self, section: str, key: str) -> str | None:
        defaults = self.defaults()
        return defaults.get(section, {}).get(key) or text_in_force(defaults, section, key)

    def _on_defaults(self, section: str, old: dict[str, str] | None, new: dict[str, str] | None) -> None:
        """A node that was down comes here as it catches up, so its log tells what no answer could."""
        changed = sorted({key for key, _ in (old or {}).items() ^ (new or {}).items()})
        if section == ADMINS:
            for name in changed:
                self._unsaved_admins.pop(name, None)
        self._load_defaults()
        for key in changed if self._started and self._peers.is_first else ():
            if text_in_force(self._config.merged(), section, key) != self._default(section, key):
                log.warning("the cluster's [%s] %s has changed, but this node overrides it", section, key)

    def _load_defaults(self) -> None:
        values = _usable(self.defaults())
        values[ADMINS] = values.get(ADMINS, {}) | self._unsaved_admins
        self._config.replace(Layer.CLUSTER, values)

    async def _load_file(self, values: Values) -> None:
        for name, text in values.get(ADMINS, {}).items():
            try:
                values[ADMINS][name] = await self._hash_admin(name, text)
            except BadRequest as error:
                raise StartupError(f"[admins] {name}: {error.reason}") from None
        for section, keys in self._facts.items():
            values.setdefault(section, {}).update(keys)
        self._config.replace(Layer.FILE, values)

    async def _reload(self) -> None:
        """Read the INI file again, and drop the changes that were not to be kept."""
        self._followed = None
        if self._file is not None:
            try:
                await self._load_file(read_ini(self._file))
            except StartupError as error:
                raise BadRequest(error.reason) from None
        self._config.replace(Layer.NODE, self._kept)
        await self._share(self._peers.siblings())


def unknown_setting() -> NotFound:
    return NotFound("unknown_config_value")


def _last_admin() -> Forbidden:
    return Forbidden("That is the last admin. Add another first.")


def _with(values: Values, section: str, key: str, text: str | None) -> Values:
    keys = {name: each for name, each in values.get(section, {}).items() if name != key}
    if text is not None:
        keys[key] = text
    return {name: each for name, each in (values | {section: keys}).items() if each}


def _usable(values: Values) -> Values:
    """Another release may have stored a value that this one cannot read. That must not stop the node."""
    usable: Values = {}
    for section, keys in values.items():
        for key, text in keys.items():
            try:
                check_entry(section, key, text)
            except BadRequest as error:
                log.warning("ignoring a stored setting: %s", error.reason)
            else:
                usable.setdefault(section, {})[key] = text
    return usable
