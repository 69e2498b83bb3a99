"""Making one node's metrics of those of its workers. No I/O."""

from collections.abc import Callable, Iterable, Sequence

from prometheus_client.core import Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

_RULES: dict[str, Callable[[Sequence[float]], float]] = {
    "couchring_build_info": max,
    "couchring_catalog_healthy": min,
    "couchring_disk_capacity_bytes": max,
    "couchring_disk_failed": max,
    "couchring_disk_free_bytes": min,
    "couchring_node_state": max,
    "couchring_peer_up": max,
    "couchring_problems": max,
    "couchring_rebalance_jobs": max,
    "couchring_workers": max,
    "process_start_time_seconds": min,
}
"""For what describes the node or the cluster. Any other metric counts a worker's own, and is added up."""


def merge(pages: Iterable[bytes]) -> list[Metric]:
    """Each page is one worker's, in Prometheus's text format."""
    families: dict[str, Metric] = {}
    values: dict[str, dict[tuple[str, tuple[tuple[str, str], ...]], list[float]]] = {}
    for page in pages:
        for family in text_string_to_metric_families(page.decode()):
            families.setdefault(family.name, family)
            for sample in family.samples:
                series = sample.name, tuple(sample.labels.items())
                values.setdefault(family.name, {}).setdefault(series, []).append(sample.value)
    for name, family in families.items():
        rule = _RULES.get(name, sum)
        family.samples = [
            Sample(series, dict(labels), rule(each))
            for (series, labels), each in values.get(name, {}).items()
        ]
    if states := families.get("couchring_node_state"):
        # They are listed from the best to the worst, and the node is in the worst of its workers'.
        worst = [sample for sample in states.samples if sample.value][-1]
        states.samples = [sample._replace(value=float(sample is worst)) for sample in states.samples]
    return list(families.values())
