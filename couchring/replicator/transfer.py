"""Copies the revisions that the target lacks: in batches where they fit, as a stream where they do not."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, TypeVar

import httpx
import msgspec

from couchring.config import replicator as settings
from couchring.documents import json
from couchring.replicator import bulk
from couchring.replicator.bulk import FoundRevision, RevisionHead, Wanted, WriteResult
from couchring.replicator.checkpoints import Counts
from couchring.replicator.refusals import TOO_LARGE, is_trouble, is_verdict, may_be_verdict
from couchring.replicator.remote import Answer, Oversized, Remote, ReplicationError, document_path
from couchring.replicator.spec import Spec

log = logging.getLogger(__name__)
T = TypeVar("T")

_MAX_ANCESTORS = 50
"""Revisions named in an `atts_since`, so that it fits in a URL."""

_NO_DOCUMENTS = bulk.bulk_docs_body([], new_edits=False)


class _Gone(Exception):
    """The source does not have a revision that its feed named."""


class _Diff(msgspec.Struct, gc=False):
    missing: list[str]
    possible_ancestors: list[str] = []


_Revision = tuple[RevisionHead, msgspec.Raw]


class RevisionCopier:
    def __init__(
        self, source: Remote, target: Remote, spec: Spec, counts: Counts, retry_seconds: float
    ) -> None:
        self.source = source
        self.target = target
        self.counts = counts
        self.streams = asyncio.Semaphore(max(1, min(settings.MAX_STREAMS, spec.http_connections // 2)))
        self.use_bulk_get = spec.use_bulk_get
        self.fetch_size = spec.worker_batch_size
        """Revisions in one `_bulk_get`. It follows the size of the documents."""
        self._most = spec.worker_batch_size
        self._retry_seconds = retry_seconds

    async def copy(self, leaves: dict[str, list[str]]) -> None:
        """On return the target has each of these revisions, or a later one, or has refused it for good."""
        wanted = await self._missing(leaves)
        left = await _Attempt(self, last=False).run(wanted)
        if left:
            # A copy of the source may lag, or the target may lack an attachment that it seemed to have.
            await asyncio.sleep(self._retry_seconds)
            left = await _Attempt(self, last=True).run([Wanted(each.id, each.rev) for each, _ in left])
        if left:
            first, cause = left[0]
            raise ReplicationError(f"cannot copy revision {first.rev} of {first.id!r}: {cause}")
        self.counts.missing_checked += sum(map(len, leaves.values()))
        self.counts.missing_found += len(wanted)

    async def _missing(self, leaves: dict[str, list[str]]) -> list[Wanted]:
        answer = await self.target.request("POST", "_revs_diff", body=json.encode(leaves))
        if answer.status not in (400, TOO_LARGE):
            return [
                Wanted(doc_id, rev, diff.possible_ancestors[:_MAX_ANCESTORS])
                for doc_id, diff in answer.read(dict[str, _Diff]).items()
                for rev in diff.missing
            ]
        rows = list(leaves.items())
        if len(rows) <= 1:
            # A partitioned database will not even look up an id without a partition. The write decides.
            return [Wanted(doc_id, rev) for doc_id, revs in rows for rev in revs]
        half = len(rows) // 2
        return await self._missing(dict(rows[:half])) + await self._missing(dict(rows[half:]))

    def fetched(self, revisions: int, size: int) -> None:
        """Aim the next `_bulk_get` at half of what a worker may hold."""
        self.fetch_size = bulk.next_size(revisions, size, self._most)

    def written(self, count: int) -> None:
        self.counts.docs_read += count
        self.counts.docs_written += count

    def refused(self, doc_id: str, error: Any, reason: Any) -> None:
        self.counts.docs_read += 1
        self.counts.doc_write_failures += 1
        log.warning("%s refused document %r: %.500r", self.target.url, doc_id, f"{error}: {reason}")


class _Attempt:
    """One try at a list of revisions."""

    def __init__(self, transfer: RevisionCopier, *, last: bool) -> None:
        self._last = last
        self._transfer = transfer
        self._source = transfer.source
        self._target = transfer.target
        self._ancestors: dict[str, list[str]] = {}
        self._with_small_attachments: list[Wanted] = []
        self._to_stream: list[Wanted] = []
        self._as_json: set[tuple[str, str]] = set()
        self._left: list[tuple[Wanted, str]] = []

    async def run(self, wanted: list[Wanted]) -> list[tuple[Wanted, str]]:
        """Returns those that are worth another try, each with what went wrong."""
        self._ancestors = {each.id: each.atts_since for each in wanted}
        await self._in_batches([Wanted(each.id, each.rev) for each in wanted], attachments=False)
        await self._in_batches(self._with_small_attachments, attachments=True)
        await _each(self._to_stream, self._stream, self._transfer.streams)
        return self._left

    async def _in_batches(self, wanted: list[Wanted], *, attachments: bool) -> None:
        done = 0
        while done < len(wanted):
            size = self._transfer.fetch_size if self._transfer.use_bulk_get else settings.MAX_STREAMS
            batch = wanted[done : done + size]
            try:
                revisions = await self._fetch(batch, attachments)
            except Oversized:
                self._transfer.fetch_size = max(1, len(batch) // 4)
                continue
            done += len(batch)
            await self._store(revisions if attachments else self._set_attachments_aside(revisions))

    def _set_attachments_aside(self, revisions: list[_Revision]) -> list[_Revision]:
        for head, _ in revisions:
            if head.attachments:
                queue = self._with_small_attachments if head.fits_inline else self._to_stream
                queue.append(self._want(head.id, head.rev))
                if head.breaks_multipart:
                    self._as_json.add((head.id, head.rev))
        return [revision for revision in revisions if not revision[0].attachments]

    def _want(self, doc_id: str, rev: str) -> Wanted:
        return Wanted(doc_id, rev, self._ancestors.get(doc_id, []))

    async def _fetch(self, batch: list[Wanted], attachments: bool) -> list[_Revision]:
        """The revisions, or the leaves that have since replaced them. Raises Oversized if fewer would do."""
        params = bulk.read_options(attachments)
        texts: list[msgspec.Raw] = []
        if self._transfer.use_bulk_get:
            texts, batch = await self._bulk_get(batch, params)

        async def get(wanted: Wanted) -> None:
            texts.extend(await self._get(wanted, params))

        await _each(batch, get, self._transfer.streams)
        try:
            revisions = [(bulk.head_of(text), text) for text in texts]
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise ReplicationError(f"{self._source.url} sent a malformed document: {error}") from None
        # Two wanted revisions can have the same successor.
        return list({(head.id, head.rev): (head, text) for head, text in revisions}.values())

    async def _bulk_get(
        self, batch: list[Wanted], params: dict[str, str]
    ) -> tuple[list[msgspec.Raw], list[Wanted]]:
        """What it found, and what has to be asked for singly."""
        try:
            answer = await bulk.bulk_get(self._source, batch, params)
        except Oversized:
            if len(batch) > 1:
                raise
            self._to_stream.append(self._want(batch[0].id, batch[0].rev))
            return [], []
        if not answer.ok:
            # An old server has no `_bulk_get`. Any other trouble will show again in the single requests.
            self._transfer.use_bulk_get = False
            return [], batch
        self._transfer.fetched(len(batch), len(answer.body))
        texts, rest = bulk.found_in(answer, batch)
        if "attachments" not in params:
            self._transfer.counts.bulk_get_attempts += len(batch)
            self._transfer.counts.bulk_get_docs += len(batch) - len(rest)
        return texts, rest

    async def _get(self, wanted: Wanted, params: dict[str, str]) -> list[msgspec.Raw]:
        params = params | {"open_revs": json.encode([wanted.rev]).decode()} | _since(wanted)
        try:
            answer = await self._source.request(
                "GET", document_path(wanted.id), params, limit=settings.BATCH_BYTES // settings.MAX_STREAMS
            )
        except Oversized:
            self._to_stream.append(self._want(wanted.id, wanted.rev))
            return []
        texts = (
            []
            if answer.status == 404
            else [found.ok for found in answer.read(list[FoundRevision]) if found.ok]
        )
        if not texts:
            self._left.append((wanted, "the source does not have it"))
        return texts

    async def _store(self, revisions: list[_Revision]) -> None:
        async def write(part: Sequence[_Revision]) -> Answer:
            body = bulk.bulk_docs_body([text for _, text in part], new_edits=False)
            return await self._confirmed(
                lambda: self._target.request("POST", "_bulk_docs", body=body), len(part)
            )

        for part, answer in await bulk.write_halving(revisions, write):
            if answer.ok:
                self._count(part, [row for row in answer.read(list[WriteResult]) if row.error is not None])
            else:
                self._rejected(Wanted(part[0][0].id, part[0][0].rev), answer)

    def _count(self, revisions: Sequence[_Revision], failures: list[WriteResult]) -> None:
        self._transfer.written(len(revisions) - len(failures))
        for row in failures:
            # A validation function can throw an error of any name. Such a one has to be given twice.
            if is_verdict(row.error) or (self._last and not is_trouble(row.error)):
                self._transfer.refused(row.id, row.error, row.reason)
                continue
            revs = [row.rev] if row.rev else [head.rev for head, _ in revisions if head.id == row.id]
            self._left += [(Wanted(row.id, rev), f"{row.error}: {row.reason}") for rev in revs]

    async def _confirmed(self, write: Callable[[], Awaitable[Answer]], revisions: int) -> Answer:
        """A success, or a rejection that is due to what was written. Trouble with the target raises.

        The same statuses come from a validation function, a changed password and a broken proxy. So the
        target has to take a write of no documents, and then to reject the revision again.
        """
        answer = _judged(await write())
        if answer.ok or answer.status == TOO_LARGE or answer.complaint()[0] == "missing_stub":
            return answer
        control = await self._target.request("POST", "_bulk_docs", body=_NO_DOCUMENTS)
        if not control.ok:
            raise control.failure()
        self._target.pardon(answer)
        if revisions == 1:
            answer = _judged(await write())
            self._target.pardon(answer)
        return answer

    def _rejected(self, wanted: Wanted, answer: Answer) -> None:
        error, reason = answer.complaint()
        if error == "missing_stub":
            self._left.append((wanted, reason))
        else:
            self._transfer.refused(wanted.id, error or answer.status, reason)

    async def _stream(self, wanted: Wanted) -> None:
        async def pipe(as_json: bool) -> Answer:
            return await self._confirmed(lambda: self._source.persist(lambda: self._pipe(wanted, as_json)), 1)

        as_json = (wanted.id, wanted.rev) in self._as_json
        try:
            answer = await pipe(as_json)
            if as_json and answer.status == TOO_LARGE:
                # A target takes far more as multipart, and a source that escapes its headers can send that.
                answer = await pipe(as_json=False)
        except _Gone:
            self._left.append((wanted, "the source does not have it"))
            return
        if answer.ok:
            self._transfer.written(1)
        else:
            self._rejected(wanted, answer)

    async def _pipe(self, wanted: Wanted, as_json: bool) -> Answer:
        """The source's answer to a GET is, byte for byte, the body that the target takes in a PUT."""
        # Or the source's answer would wait half read, and time out.
        await self._target.ready()
        path = document_path(wanted.id)
        params = {"rev": wanted.rev, "revs": "true", "attachments": "true"} | _since(wanted)
        accept = {"accept": "application/json" if as_json else "multipart/related, application/json"}
        async with self._source.stream("GET", path, params, None, accept) as response:
            if response.status_code == 404:
                raise _Gone
            if response.status_code != 200:
                raise (await self._source.read_whole("GET", path, response, settings.BATCH_BYTES)).failure()
            names = ("content-type", "content-length", "content-encoding")
            headers = {name: response.headers[name] for name in names if name in response.headers}
            body = self._body(path, response)
            return await self._target.request_once("PUT", path, {"new_edits": "false"}, body, headers)

    async def _body(self, path: str, response: httpx.Response) -> AsyncIterator[bytes]:
        try:
            async for chunk in response.aiter_raw():
                yield chunk
        except httpx.RequestError as error:
            # Left as it is, it would be blamed on the target, whose request is reading this.
            raise self._source.broken("GET", path, error) from None


def _judged(answer: Answer) -> Answer:
    if not answer.ok:
        error = answer.complaint()[0]
        if error != "missing_stub" and not may_be_verdict(answer.status, error):
            raise answer.failure()
    return answer


def _since(wanted: Wanted) -> dict[str, str]:
    return {"atts_since": json.encode(wanted.atts_since).decode()} if wanted.atts_since else {}


async def _each(items: list[T], work: Callable[[T], Awaitable[None]], slots: asyncio.Semaphore) -> None:
    async def take_turns() -> None:
        for item in queue:
            async with slots:
                await work(item)

    queue = iter(items)
    if items:
        async with asyncio.TaskGroup() as group:
            for _ in range(settings.MAX_STREAMS):
                group.create_task(take_turns())
