"""What an answer says about how it was found: execution statistics and warnings."""

from msgspec import Struct

from couchring.mango.planner import Plan, index_label, is_named
from couchring.mango.request import Find


class ExecutionStats(Struct):
    total_keys_examined: int = 0
    total_docs_examined: int = 0
    total_quorum_docs_examined: int = 0
    results_returned: int = 0
    execution_time_ms: float = 0.0


def warnings(find: Find, plan: Plan, wasteful: bool) -> list[str]:
    found = []
    if find.use_index and not is_named(find, plan.scans[0].index):
        fault = "is not" if len(find.use_index) == 2 else "does not contain"
        found.append(f"{index_label(find)} was not used because it {fault} a valid index for this query.")
    if plan.unindexed:
        found.append("No matching index found, create an index to optimize query time.")
    if wasteful:
        found.append(
            "The number of documents examined is high in proportion to the number of results returned. "
            "Consider adding a more specific index to improve this."
        )
    return found
