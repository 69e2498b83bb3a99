"""Users and access on one node, put together."""

import hmac
from collections.abc import Callable
from typing import Any

from couchring.auth.authenticator import Authenticator
from couchring.cluster.site import Site
from couchring.cluster.tables import SETTINGS
from couchring.config.values import Layer
from couchring.errors import Unavailable
from couchring.quorum.coordinator import Coordinator

Login = tuple[str, str]


class Auth:
    def __init__(self, site: Site, coordinator: Coordinator, secret: bytes) -> None:
        self._site, self._secret = site, secret
        self._from_environment: dict[str, str] = {}
        self.authenticator = Authenticator(site.config, site.env.now, self._signing_key, self._find_user)
        site.catalog.on_change(SETTINGS, lambda *_: self._load_cluster_settings())

    async def start(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        """Make sure of an admin. With none given or known, make one up and `announce` it."""
        site = self._site
        self._load_cluster_settings()
        if admin is None and site.config.section("admins"):
            return
        name, password = admin or ("admin", site.env.random.randbytes(12).hex())
        entry = {name: await self.authenticator.hash_admin(name, password)}
        if admin is None:
            if await site.catalog.update(SETTINGS, "admins", lambda known: known or entry) == entry:
                announce((name, password))
            return
        try:
            await site.catalog.update(SETTINGS, "admins", lambda known: (known or {}) | entry)
        except Unavailable:
            self._from_environment = entry
            self._load_cluster_settings()

    async def stop(self) -> None:
        await self.authenticator.stop()

    def _load_cluster_settings(self) -> None:
        values = dict(self._site.catalog.records(SETTINGS))
        values["admins"] = values.get("admins", {}) | self._from_environment
        self._site.config.replace(Layer.CLUSTER, values)

    def _signing_key(self) -> bytes:
        return hmac.digest(self._secret, self._site.catalog.identity.salt.encode(), "sha256")

    async def _find_user(self, name: str) -> dict[str, Any] | None:
        return None
