"""Jobs as consumers of their source's changes. No I/O."""

from couchring.feeds.consumers import Consumer
from couchring.feeds.tokens import START, position_of
from couchring.replicator.scheduler import ScheduledJob


def document_name(database: str, doc_id: str) -> str:
    return f"replication document {doc_id!r} in {database}"


def request_name(replication_id: str) -> str:
    return f"replication {replication_id}, started through _replicate"


def as_consumer(name: str, job: ScheduledJob, database: str, cluster_id: str) -> Consumer | None:
    """None if nothing links the job with that database.

    An address does not tell which server it leads to. So a job whose address ends in the database's name
    counts until its source has said that it is some other, and any job counts whose source says it is this.
    """
    source = job.origin
    if source is None or (source.is_couchring and source.cluster_id is None):
        reads_it = database in (job.spec.source.database, source and source.database)
    else:
        reads_it = (source.cluster_id, source.database) == (cluster_id, database)
    if not reads_it:
        return Consumer(name, None) if job.spec.source.database == database else None
    position = position_of(job.replication.settled_seq) if job.replication else START
    return Consumer(name, position, _trouble(job))


def _trouble(job: ScheduledJob) -> str | None:
    if job.error_count:
        crash = next((event.reason for event in job.history if event.type == "crashed"), None)
        return f"it keeps failing ({crash})" if crash else "it keeps failing"
    return "it waits for a place among max_jobs" if job.state == "pending" else None
