"""Ids that the server makes up."""

from random import Random
from string import ascii_lowercase, digits
from uuid import UUID

from couchring.config.core import UUID_ALGORITHM, UUID_FORMAT, UUID_SUFFIX
from couchring.config.values import Config
from couchring.runtime.environment import Environment

_COUNTER_END = 0xFFF000
_BASE_36 = digits + ascii_lowercase
_BASE_36_PLACES = 25
"""Enough for 128 bits. A fixed width makes ids sort as their numbers do."""


class Ids:
    def __init__(self, config: Config, env: Environment) -> None:
        self._config, self._env = config, env
        self._prefix, self._counter = "", _COUNTER_END
        self._steps = Random(0)
        """Of the counter. The system's randomness would cost each id a system call."""
        self._last_moment = 0

    def new(self) -> str:
        algorithm, random = self._config[UUID_ALGORITHM], self._env.random
        if algorithm == "sequential":
            # Rising ids land next to each other on disk, which is much cheaper than scattering them.
            if self._counter >= _COUNTER_END:
                self._prefix, self._counter = random.randbytes(13).hex(), 0
                self._steps.seed(random.getrandbits(128))
            self._counter += 1 + self._steps.getrandbits(11)
            return f"{self._prefix}{self._counter:06x}"
        if algorithm == "random":
            return random.randbytes(16).hex()
        if algorithm in ("uuid_v4", "uuid_v7"):
            return _written(self._uuid(algorithm), self._config[UUID_FORMAT])
        self._last_moment = max(self._last_moment + 1, int(self._env.now() * 1e6))
        suffix = self._config[UUID_SUFFIX] if algorithm == "utc_id" else random.randbytes(9).hex()
        return f"{self._last_moment:014x}{suffix}"

    def _uuid(self, algorithm: str) -> UUID:
        uuid = UUID(bytes=self._env.random.randbytes(16), version=4)
        if algorithm == "uuid_v4":
            return uuid
        # RFC 9562: 48 bits of Unix milliseconds and the version, then the same variant and random bits.
        return UUID(int=int(self._env.now() * 1000) << 80 | 7 << 76 | uuid.int % (1 << 76))


def _written(uuid: UUID, form: str) -> str:
    if form == "base_36":
        return "".join(_BASE_36[uuid.int // 36**place % 36] for place in reversed(range(_BASE_36_PLACES)))
    return str(uuid) if form == "rfc9562" else uuid.hex
