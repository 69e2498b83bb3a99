"""The cluster's secret and, while it is being changed, the previous one: which is used, and which accepted.

A node that has both goes on using the previous one until the catalog names the new one. That happens only
once every member has it, so no member is ever shown a proof or a cookie that it cannot check.
"""

import hmac
from functools import cached_property

from msgspec import Struct

from couchring.cluster.mirror import Mirror
from couchring.cluster.tables import Table
from couchring.runtime.environment import Environment

CHANGEOVER_SECONDS = 60
"""How long after a change a node that has yet to hear of it may still use the previous secret."""


class SecretHashes(Struct, frozen=True, omit_defaults=True):
    accepted: tuple[str, ...]
    """A node whose secret has any of these hashes belongs to the cluster."""
    changed: int = 0
    """When it took the place of a previous secret."""
    salting_key: bytes = b""
    """The key from before that, masked by the secret. The salts of admins must outlast a change."""


SECRETS = Table("secret", SecretHashes)
CURRENT = "current"
"""The one name in SECRETS. A cluster made by an earlier release lacks it until most members have met."""


class Keyring:
    def __init__(self, secret: bytes, previous: bytes, mirror: Mirror, env: Environment) -> None:
        self._secret, self._previous = secret, b"" if previous == secret else previous
        self._mirror, self._env = mirror, env
        self.new_hash = self._previous_hash = ""

    def prepare(self) -> None:
        """For a member, once it knows its cluster and before it meets a peer. Hashing holds the loop."""
        self.new_hash = self._env.slow_hash(self._secret, self._salt).hex()
        if self._previous:
            self._previous_hash = self._env.slow_hash(self._previous, self._salt).hex()

    @cached_property
    def _salt(self) -> bytes:
        assert self._mirror.identity is not None, "the node has not started"
        return self._mirror.identity.salt.encode()

    @cached_property
    def _signing_keys(self) -> dict[bytes, bytes]:
        return {
            secret: hmac.digest(secret, self._salt, "sha256") for secret in (self._secret, self._previous)
        }

    @property
    def is_changing(self) -> bool:
        """Whether the previous secret is still the cluster's."""
        if not self._previous:
            return False
        record = self._mirror.get(SECRETS, CURRENT)
        return record is None or self._previous_hash in record.accepted

    @property
    def hash_in_use(self) -> str:
        return self._previous_hash if self.is_changing else self.new_hash

    def secrets(self, grace: float = 0) -> tuple[bytes, ...]:
        """All that are accepted, the one to use first. `grace` keeps the previous one for more seconds."""
        if not self._previous:
            return (self._secret,)
        if self.is_changing:
            return self._previous, self._secret
        record = self._mirror.get(SECRETS, CURRENT)
        if record is not None and self._env.now() < record.changed + CHANGEOVER_SECONDS + grace:
            return self._secret, self._previous
        return (self._secret,)

    def signing_keys(self, grace: float = 0) -> list[bytes]:
        return [self._signing_keys[secret] for secret in self.secrets(grace)]

    def salting_key(self) -> bytes:
        record = self._mirror.get(SECRETS, CURRENT)
        if record is not None and record.salting_key and self.hash_in_use in record.accepted:
            return self._masked(record.salting_key, self.secrets()[0])
        return self.signing_keys()[0]

    def changed_record(self) -> SecretHashes:
        masked = self._masked(self.salting_key(), self._secret)
        return SecretHashes((self.new_hash,), int(self._env.now()), masked)

    def _masked(self, key: bytes, secret: bytes) -> bytes:
        """Doing it twice gives the key back."""
        mask = hmac.digest(secret, b"salting:" + self._salt, "sha256")
        return bytes(a ^ b for a, b in zip(key, mask, strict=True))
