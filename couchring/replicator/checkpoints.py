"""How far a replication has come, kept in a `_local` document on both sides in CouchDB's shape."""

from email.utils import formatdate
from typing import Any

import msgspec

from couchring.config.replicator import CHECKPOINT_SESSIONS
from couchring.documents import json
from couchring.replicator.remote import Remote, ReplicationError
from couchring.replicator.spec import Seq


class Counts(msgspec.Struct, kw_only=True):
    """Revisions, not documents, whatever the names say. They run on from one session to the next."""

    missing_checked: int = 0
    missing_found: int = 0
    docs_read: int = 0
    docs_written: int = 0
    doc_write_failures: int = 0
    bulk_get_docs: int = 0
    bulk_get_attempts: int = 0


class HistoryEntry(Counts, kw_only=True):
    """One run of a job, as of its last checkpoint."""

    session_id: str
    start_time: str = ""
    end_time: str = ""
    start_last_seq: Seq = 0
    end_last_seq: Seq = 0
    recorded_seq: Seq


class _Log(msgspec.Struct):
    history: list[HistoryEntry] = []
    gapless: bool = False
    """False in the checkpoints of version 0.1.0, whose filtered jobs could pass over changes of a CouchDB."""


class _Written(msgspec.Struct):
    rev: str


class _Committed(msgspec.Struct):
    instance_start_time: Any = "0"


def shared_history(source: list[HistoryEntry], target: list[HistoryEntry]) -> list[HistoryEntry]:
    """The sessions, newest first, from the newest that both sides remember."""
    on_target = {session.session_id: session for session in target}
    for place, session in enumerate(source):
        if twin := on_target.get(session.session_id):
            # Either side may come from a backup made in mid-session. The earlier record holds for both.
            return [min(twin, session, key=lambda record: record.missing_checked), *source[place + 1 :]]
    return []


def summary(history: list[HistoryEntry]) -> dict[str, Any]:
    """The body of a checkpoint, which is also the answer to a `_replicate` request."""
    if not history:
        return {}
    return {
        "session_id": history[0].session_id,
        "source_last_seq": history[0].recorded_seq,
        "replication_id_version": 4,
        "history": msgspec.to_builtins(history),
    }


def http_date(seconds: float) -> str:
    return formatdate(seconds, usegmt=True)


class Side:
    """The checkpoint document in one database."""

    def __init__(self, remote: Remote, replication_id: str, instance: Any) -> None:
        self._remote = remote
        self._path = "_local/" + replication_id.partition("+")[0]
        self._instance = instance
        self._rev: str | None = None

    async def read(self) -> _Log:
        answer = await self._remote.request("GET", self._path)
        stored = {} if answer.status == 404 else answer.read(dict[str, Any])
        self._rev = stored.get("_rev")
        try:
            return msgspec.convert(stored, _Log)
        except msgspec.ValidationError:
            # Anyone who may write can spoil it. Starting over costs only time.
            return _Log()

    async def commit(self) -> None:
        """Have the database flush, and make sure it is still the one that the session began with."""
        answer = await self._remote.request("POST", "_ensure_full_commit", body=b"{}")
        instance = answer.read(_Committed).instance_start_time
        if instance != self._instance and "0" not in (instance, self._instance):
            reason = f"{self._remote.url} was restarted or created anew since the last checkpoint"
            raise ReplicationError(reason, error="checkpoint_commit_failure")

    async def write(self, body: dict[str, Any]) -> None:
        answer = await self._remote.request("PUT", self._path, body=self._with_rev(body))
        if answer.status == 409:
            # An earlier attempt went through, though its answer was lost.
            await self.read()
            answer = await self._remote.request("PUT", self._path, body=self._with_rev(body))
        if not answer.ok:
            raise ReplicationError(answer.failure().reason, error="checkpoint_commit_failure")
        self._rev = answer.read(_Written).rev

    def _with_rev(self, body: dict[str, Any]) -> bytes:
        return json.encode(body if self._rev is None else {"_rev": self._rev, **body})


class Checkpoints:
    def __init__(self, source: Side, target: Side) -> None:
        self._sides = source, target
        self.history: list[HistoryEntry] = []
        self.gapless = False
        """Whether both sides say that no filtered change before the checkpoint was passed over."""

    async def load(self) -> None:
        source, target = [await side.read() for side in self._sides]
        self.history = shared_history(source.history, target.history)
        self.gapless = source.gapless and target.gapless

    async def record(self, session: HistoryEntry) -> None:
        earlier = [past for past in self.history if past.session_id != session.session_id]
        history = [session, *earlier][:CHECKPOINT_SESSIONS]
        for side in self._sides:
            await side.commit()
        for side in self._sides:
            await side.write(summary(history) | {"gapless": True})
        self.history = history
