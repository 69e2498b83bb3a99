from tests.simulation.checkers import Outcome
from tests.simulation.cluster import MAIN
from tests.simulation.stories import story
from tests.simulation.workload import Workload


@story(nodes=3)
async def test_a_token_outlasts_several_generations_of_copies(cluster, *_):
    workload = Workload(cluster)
    await workload.prepare(q=1)
    for generation, q in enumerate((2, 1, 3, 2)):
        await workload.follow(f"from generation {generation}", to_end=True)
        await workload.bulk()
        await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": q})
        await cluster.settle()
    for follower in list(cluster.history.feeds):
        await workload.follow(follower, to_end=True)
    return Outcome.of(cluster)
