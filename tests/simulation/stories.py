"""Scripted runs. A seed drifts as the product changes; a story goes on showing its one case."""

from collections.abc import Awaitable, Callable

from tests.simulation.checkers import Outcome
from tests.simulation.cluster import Cluster
from tests.simulation.run import play


def story(nodes: int) -> Callable[[Callable[..., Awaitable[Outcome | None]]], Callable[[], None]]:
    """Makes a test of a coroutine that takes a settled cluster and its machines.

    No node may log an error. If the story returns an outcome, every checker judges that too.
    """

    def as_test(script):
        async def told(cluster: Cluster) -> Outcome | None:
            machines = await cluster.start(nodes)
            await cluster.settle()
            return await script(cluster, *machines)

        def test() -> None:
            verdict = play(0, told, {})
            assert not verdict.findings, str(verdict)

        return test

    return as_test
