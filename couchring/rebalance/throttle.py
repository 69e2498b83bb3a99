"""The pace of the jobs that fill copies on a node: that of its chores, within any caps that are set."""

import asyncio

from couchring.config.rebalance import BYTES_PER_SECOND, DOCUMENTS_PER_SECOND
from couchring.config.values import Config
from couchring.runtime.chores import Chores
from couchring.runtime.tasks import Signal, within

_CREDIT_SECONDS = 0.1
"""The time that a batch took counts toward its cost, but time spent idle does not pile up."""


class Throttle:
    """Large documents cost disk and network, and small ones processor time, so both have a cap."""

    def __init__(self, config: Config, chores: Chores) -> None:
        self._config, self._chores = config, chores
        self._rates = self._configured()
        self._paid_at = 0.0
        self._reconfigured = Signal()
        config.on_change(self._on_config)

    async def pay(self, documents: int, size: int) -> None:
        now = asyncio.get_running_loop().time()
        cost = max(
            used / rate if rate else 0 for used, rate in zip((documents, size), self._rates, strict=True)
        )
        self._paid_at = max(self._paid_at, now - _CREDIT_SECONDS) + cost
        if self._paid_at > now:
            await within(self._paid_at - now, self._reconfigured.next())
        await self._chores.pay(documents, size)

    def _configured(self) -> tuple[int, int]:
        return self._config[DOCUMENTS_PER_SECOND], self._config[BYTES_PER_SECOND]

    def _on_config(self) -> None:
        """An operator who lifts a tight limit need not sit out the debts made under it."""
        if self._configured() != self._rates:
            self._rates, self._paid_at = self._configured(), 0.0
            self._reconfigured.fire()
