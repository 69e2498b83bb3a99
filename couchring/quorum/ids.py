"""Ids that the server makes up."""

from couchring.config.core import UUID_ALGORITHM, UUID_SUFFIX
from couchring.config.values import Config
from couchring.runtime.environment import Environment

_COUNTER_END = 0xFFF000


class Ids:
    def __init__(self, config: Config, env: Environment) -> None:
        self._config, self._env = config, env
        self._prefix, self._counter = "", _COUNTER_END
        self._last_moment = 0

    def new(self) -> str:
        algorithm, random = self._config[UUID_ALGORITHM], self._env.random
        if algorithm == "sequential":
            # Rising ids land next to each other on disk, which is much cheaper than scattering them.
            if self._counter >= _COUNTER_END:
                self._prefix, self._counter = random.randbytes(13).hex(), 0
            self._counter += 1 + random.getrandbits(11)
            return f"{self._prefix}{self._counter:06x}"
        if algorithm == "random":
            return random.randbytes(16).hex()
        self._last_moment = max(self._last_moment + 1, int(self._env.now() * 1e6))
        suffix = self._config[UUID_SUFFIX] if algorithm == "utc_id" else random.randbytes(9).hex()
        return f"{self._last_moment:014x}{suffix}"
