"""The processes in which tantivy runs. They end when idle, so an index at rest is only files."""

from collections.abc import Callable
from typing import Any

from couchring.config.search import QUERY_CPU_SECONDS, QUEUE_SECONDS
from couchring.errors import CouchError
from couchring.javascript.pool import Pool
from couchring.javascript.process import FunctionAborted, Program


class SearchWorkers:
    """Queries and builds have a pool each, so that neither can starve the other."""

    def __init__(self, parallelism: int) -> None:
        self._queries = Pool(2 * parallelism, parallelism, patience=QUEUE_SECONDS, language="python")
        self._builds = Pool(parallelism + 1, parallelism, patience=None, language="python", niceness=5)

    async def query(self, scope: str, function: Callable[..., bytes], *arguments: Any) -> bytes:
        """Calls with one `scope` get only a share of the workers, so a slow database holds up only itself."""
        try:
            return await _call(self._queries, scope, function, arguments)
        except FunctionAborted as failure:
            reason = (
                f"{failure.reason} A search may use at most {QUERY_CPU_SECONDS} seconds of processor time."
            )
            raise CouchError(reason, error="timeout") from None

    async def build(self, scope: str, function: Callable[..., bytes], *arguments: Any) -> bytes:
        return await _call(self._builds, scope, function, arguments)

    async def stop(self) -> None:
        await self._queries.stop()
        await self._builds.stop()


async def _call(pool: Pool, scope: str, function: Callable[..., bytes], arguments: tuple[Any, ...]) -> bytes:
    async with pool.lend(Program(scope, "a search", b"")) as worker:
        return await worker.call_python(function, arguments)
