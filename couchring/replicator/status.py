"""Jobs as `_scheduler` and `_active_tasks` show them. Nothing here has credentials."""

from typing import Any

import msgspec

from couchring.replicator.endpoint import shown_url
from couchring.replicator.rules import FINAL_STATES, STATE
from couchring.replicator.scheduler import ScheduledJob, timestamp

Row = dict[str, Any]

STATES = ("initializing", "error", "running", "pending", "crashing", *FINAL_STATES)


def job_row(job: ScheduledJob, node: str) -> Row:
    return _common(job, node) | {
        "pid": _pid(job),
        "user": job.user,
        "history": msgspec.to_builtins(list(job.history)),
    }


def document_row(job: ScheduledJob, node: str) -> Row:
    return _common(job, node) | {
        "state": job.state,
        "error_count": job.error_count,
        "last_updated": timestamp(job.updated_on),
        "source_proxy": job.spec.source.proxy_url,
        "target_proxy": job.spec.target.proxy_url,
    }


def stored_row(database: str, doc: dict[str, Any]) -> Row:
    """For a document with no job: it has ended, or is on its way from one node to another."""
    state = doc.get(STATE) if doc.get(STATE) in FINAL_STATES else "initializing"
    stats, changed = doc.get("_replication_stats"), doc.get(STATE + "_time")
    info = dict(stats) if state == "completed" and isinstance(stats, dict) else None
    started = changed if info is None else info.pop("start_time", None)
    return {
        "database": database,
        "doc_id": doc["_id"],
        "id": None,
        "source": shown_url(doc.get("source")),
        "target": shown_url(doc.get("target")),
        "state": state,
        "error_count": int(state == "failed"),
        "info": {"error": doc.get(STATE + "_reason")} if state == "failed" else info,
        "start_time": started,
        "last_updated": changed,
    }


def task_row(job: ScheduledJob, now: float) -> Row:
    assert job.replication is not None
    return {
        "type": "replication",
        "pid": _pid(job),
        "replication_id": job.id,
        "database": job.database,
        "doc_id": job.doc_id,
        "user": job.user,
        "source": job.spec.source.url,
        "target": job.spec.target.url,
        "continuous": job.spec.continuous,
        "checkpoint_interval": job.spec.checkpoint_interval,
        "started_on": int(job.updated_on),
        "updated_on": int(now),
        **job.replication.progress(),
    }


def _common(job: ScheduledJob, node: str) -> Row:
    progress = job.replication.progress() if job.replication else None
    return {
        "database": job.database,
        "doc_id": job.doc_id,
        "id": job.id,
        "node": node,
        "source": job.spec.source.url,
        "target": job.spec.target.url,
        "info": {"error": job.error} if job.state in ("error", "crashing") else progress,
        "start_time": timestamp(job.started_on),
    }


def _pid(job: ScheduledJob) -> str | None:
    """CouchDB names the Erlang process of a running job. Here it is the run's session."""
    return job.replication.session_id if job.replication and job.state == "running" else None
