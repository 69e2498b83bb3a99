"""The source's changes, a page at a time."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

import msgspec

from couchring.config.replicator import FIRST_RETRY_SECONDS
from couchring.config.values import Config
from couchring.documents import json
from couchring.replicator.pacing import Logins
from couchring.replicator.remote import Remote, ReplicationError, document_path
from couchring.replicator.spec import Seq, Spec, as_parameter


class _Leaf(msgspec.Struct, gc=False):
    rev: str


class _Change(msgspec.Struct, gc=False):
    id: str
    changes: list[_Leaf]
    seq: Seq = None


class ChangesPage(msgspec.Struct):
    results: list[_Change]
    last_seq: Seq
    pending: int | None = None

    def leaves(self) -> dict[str, list[str]]:
        # Old CouchDB releases let in a document with an empty id, which nothing can read.
        return {row.id: [leaf.rev for leaf in row.changes] for row in self.results if row.id}


async def pages(
    source: Remote, spec: Spec, since: Seq, *, purged: bool = False
) -> AsyncGenerator[ChangesPage, None]:
    """Until the source has no more; for a continuous job for ever, with an empty page now and then.

    Each page is a request of its own, so that no connection is left half read while a slow target catches up.
    With `purged`, couchring also lists the documents that were purged, with no revisions.
    """
    params, body = _request(spec)
    if purged:
        params["purged"] = "true"
    method = "GET" if body is None else "POST"
    feed = "normal"
    while True:
        answer = await source.request(
            method, "_changes", params | {"feed": feed, "since": as_parameter(since)}, body
        )
        page = answer.read(ChangesPage)
        more = len(page.results) >= spec.worker_batch_size
        if not spec.filtered:
            more = more and page.pending != 0
        elif more:
            page.last_seq = _last_sent(page)
        yield page
        since = page.last_seq
        if not more:
            if not spec.continuous:
                return
            if feed == "longpoll" and not page.results:
                # A server that is closing down ends its feeds at once; do not spin on it.
                await asyncio.sleep(FIRST_RETRY_SECONDS)
            feed = "longpoll"


def _last_sent(page: ChangesPage) -> Seq:
    """Where a filtered feed goes on after a page that its limit cut short.

    Past the limit, CouchDB drops the matches that its shards still send, yet moves `last_seq` on over
    each change that does not match, and so over the dropped ones. A row's own sequence has no such gap.
    """
    return next((row.seq for row in reversed(page.results) if row.seq is not None), page.last_seq)


async def filter_code(spec: Spec, config: Config, logins: Logins | None = None) -> str | None:
    """The text of the filter function. A changed filter makes a new job, which starts from the beginning."""
    if spec.filter_function is None:
        return None
    design_id, name = spec.filter_function
    async with Remote(spec.source, spec, config, logins) as source:
        await source.open()
        answer = await source.request("GET", document_path(design_id))
    design = {} if answer.status == 404 else answer.read(dict[str, Any])
    filters = design.get("filters")
    if not isinstance(filters, dict) or name not in filters:
        reason = f"there is no filter `{name}` in `{design_id}` of {source.url}"
        raise ReplicationError(reason, error="filter_fetch_error", status=404)
    return as_parameter(filters[name]).strip()


def _request(spec: Spec) -> tuple[dict[str, str], bytes | None]:
    params = {
        "style": "main_only" if spec.winning_revs_only else "all_docs",
        "limit": str(spec.worker_batch_size),
        # A sequence on every row is most of what a feed costs, and only a filtered one needs it.
        "seq_interval": "1" if spec.filtered else str(spec.worker_batch_size),
        "timeout": str(max(1, min(spec.connection_timeout // 3, 60_000))),
    }
    if spec.doc_ids is not None:
        return params | {"filter": "_doc_ids"}, json.encode({"doc_ids": spec.doc_ids})
    if spec.selector is not None:
        return params | {"filter": "_selector"}, json.encode({"selector": spec.selector})
    if spec.filter is not None:
        # A feed that runs backwards has no position to go on from.
        given = {name: value for name, value in spec.query_params.items() if name.lower() != "descending"}
        return given | params | {"filter": spec.filter}, None
    return params, None
