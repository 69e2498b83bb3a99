"""The keys that an OpenID provider publishes at `[jwt_auth] jwks_url`.

Anyone can send a token with any key id, so no token decides how often the provider is asked.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPException
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePublicKey
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from jwt import PyJWK, PyJWKClient, PyJWTError
from msgspec import Struct

from couchring.cluster.problems import Problems
from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.errors import Unavailable
from couchring.runtime.tasks import Tasks

PROBLEM = "jwks_unavailable"
DEFAULT_KID = "_default"
"""Stands for the key id of a token that names none."""


class PublishedKey(Struct, frozen=True):
    kid: str
    key: RSAPublicKey | EllipticCurvePublicKey
    algorithm: str | None
    """The only one that it may be used with, if the provider says so."""

    def suits(self, algorithm: str) -> bool:
        family = "RS" if isinstance(self.key, RSAPublicKey) else "ES"
        return algorithm.startswith(family) and self.algorithm in (None, algorithm)


class _Source:
    """What is known of one URL. A fetch that ends after the setting has changed fills only this."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.keys: list[PublishedKey] = []
        self.fetched = self.tried = -math.inf
        self.failed = False
        self.fetching: asyncio.Task[None] | None = None

    def find(self, kid: str, algorithm: str) -> PublishedKey | None:
        suited = [each for each in self.keys if each.suits(algorithm)]
        if kid == DEFAULT_KID and len(suited) == 1:
            return suited[0]
        return next((each for each in suited if each.kid == kid), None)


class ProviderKeys:
    def __init__(self, config: Config, clock: Callable[[], float], problems: Problems) -> None:
        """The clock is a monotonic one."""
        self._config, self._clock, self._problems = config, clock, problems
        self._source = _Source(config[settings.JWKS_URL])
        self._tasks = Tasks()
        config.on_change(self._reconfigure)

    async def stop(self) -> None:
        await self._tasks.stop()

    async def find(self, kid: str, algorithm: str) -> object | None:
        """None if the provider has no such key. Raises Unavailable if that cannot be told."""
        source, refresh = self._source, self._config[settings.JWKS_REFRESH]
        found, age = source.find(kid, algorithm), self._clock() - source.fetched
        if found and age < refresh:
            return found.key
        trusted = refresh + settings.JWKS_OUTAGE_SECONDS
        fetching = self._fetch_if_allowed(source)
        # While the provider is known to be down, those whose key is at hand do not wait for each attempt.
        if fetching and not (found and source.failed and age < trusted):
            await asyncio.wait([fetching], timeout=settings.JWKS_TIMEOUT_SECONDS)
            source.failed |= not fetching.done()
        found = source.find(kid, algorithm) if self._clock() - source.fetched < trusted else None
        if found is None and source.failed:
            raise Unavailable("The keys of the token's provider cannot be fetched.")
        return found.key if found else None

    def _reconfigure(self) -> None:
        if self._source.url != (url := self._config[settings.JWKS_URL]):
            self._source = _Source(url)
            self._problems.clear(PROBLEM, "")

    def _fetch_if_allowed(self, source: _Source) -> asyncio.Task[None] | None:
        if source.fetching is None and self._clock() - source.tried >= self._config[settings.JWKS_COOLDOWN]:
            source.fetching = self._tasks.spawn(self._fetch(source))
        return source.fetching

    async def _fetch(self, source: _Source) -> None:
        messages = {}
        try:
            source.keys = await asyncio.to_thread(_download, source.url)
            source.fetched = self._clock()
        except (PyJWTError, OSError, HTTPException, ValueError, RecursionError) as error:
            messages[""] = f"The keys at [jwt_auth] jwks_url cannot be fetched: {error}"
        finally:
            source.fetching, source.tried = None, self._clock()
        source.failed = bool(messages)
        if source is self._source:
            self._problems.replace(PROBLEM, messages)


def _download(url: str) -> list[PublishedKey]:
    answer = PyJWKClient(url, cache_jwk_set=False, timeout=settings.JWKS_TIMEOUT_SECONDS).fetch_data()
    listed = answer.get("keys") if isinstance(answer, dict) else None
    if not isinstance(listed, list):
        raise ValueError("the answer has no list of `keys`")
    return [key for each in listed if isinstance(each, dict) and (key := _signing_key(each))]


def _signing_key(fields: dict[str, Any]) -> PublishedKey | None:
    """A shared secret or a private key that has been published proves nothing, and is passed over."""
    with suppress(PyJWTError, ValueError, TypeError, KeyError, NotImplementedError):
        key = PyJWK(fields).key
        if fields.get("use", "sig") == "sig" and isinstance(key, RSAPublicKey | EllipticCurvePublicKey):
            return PublishedKey(str(fields.get("kid", DEFAULT_KID)), key, fields.get("alg"))
    return None
