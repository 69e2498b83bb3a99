"""Writes that the server works out from what is stored: `PATCH`, and `_resolve` for a conflict."""

import asyncio

from couchring.api.documents.reading import DocumentReads, choose
from couchring.api.documents.writing import DocumentWrites, answer_write, stated_rev
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.core import MAX_DOCUMENT_SIZE, REQUEST_TIMEOUT
from couchring.documents.drafts import Draft
from couchring.documents.model import Attachment, Revision
from couchring.documents.patches import Patch, json_patch, merge_patch, union
from couchring.documents.render import render
from couchring.documents.revisions import parse_many_revs, parse_rev
from couchring.errors import BadRequest, Conflict, Unavailable, UnsupportedMediaType
from couchring.http.responses import AnyResponse, error_response
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.reader import Want
from couchring.quorum.turns import Turns
from couchring.quorum.writer import Writer

MERGE_PATCH, JSON_PATCH = "application/merge-patch+json", "application/json-patch+json"


class MergeRoutes:
    def __init__(
        self,
        writer: Writer,
        turns: Turns,
        attachments: Attachments,
        reads: DocumentReads,
        writes: DocumentWrites,
    ) -> None:
        self._writer = writer
        self._turns = turns
        self._attachments = attachments
        self._reads = reads
        self._writes = writes

    def routes(self) -> list[Route]:
        return [
            Route(method, document + tail, handler, Access.MEMBER)
            for document in ("/{db}/{id}", "/{db}/_design/{design}")
            for method, tail, handler in (
                ("PATCH", "", self.patch_document),
                ("POST", "/_resolve", self.resolve_conflict),
            )
        ]

    async def patch_document(self, request: Request) -> AnyResponse:
        db = request.db
        if request.media_type not in (MERGE_PATCH, JSON_PATCH):
            refusal = UnsupportedMediaType(f"Content-Type must be {MERGE_PATCH} or {JSON_PATCH}")
            return error_response(refusal, [(b"accept-patch", f"{MERGE_PATCH}, {JSON_PATCH}".encode())])
        value, config, quorum = await request.json(), request.config, request.quorum("w")
        merging = request.media_type == MERGE_PATCH
        patch = merge_patch(value) if merging else json_patch(value, config[MAX_DOCUMENT_SIZE])
        required = stated_rev(request, parse_rev(value["_rev"]) if merging and "_rev" in value else None)
        loop = asyncio.get_running_loop()
        deadline = loop.time() + config[REQUEST_TIMEOUT]
        while loop.time() < deadline:
            async with self._turns.at(db, request.doc_id):
                draft = await self._patched(request, db, patch, required)
                written = await self._writer.write(db, [draft], request.user, quorum)
            error = written.outcomes[0].error
            if error is None or error[2] != Conflict.error or required is not None:
                return answer_write(draft, written)
            if written.retried:
                await self._rule_out_success(request, db, draft)
        raise Unavailable("The document kept changing, and the patch was not applied.")

    async def resolve_conflict(self, request: Request) -> AnyResponse:
        db, quorum = request.db, request.quorum("w")
        request.require_json()
        body = await request.json_object()
        if not isinstance(body.get("revs"), list) or not body["revs"]:
            raise BadRequest("`revs` must list every live leaf of the document.")
        if ("doc" in body) == ("merge" in body) or body.get("merge", "union") != "union":
            raise BadRequest('Give either `doc` or `"merge": "union"`.')
        revs = set(await parse_many_revs(body["revs"]))
        doc, _ = choose(
            (await self._reads.read(request, db, Want(request.doc_id, leaves=True))).doc,
            None,
            deleted_too=True,
        )
        contents = doc.by_rev()
        leaves = [each for leaf in doc.tree.leaves if not leaf.deleted and (each := contents.get(leaf.rev))]
        if {each.rev for each in leaves} != revs:
            raise Conflict("The document's leaves have changed.")
        draft = (
            self._writes.draft_of(request, db, body["doc"], doc.id)
            if "doc" in body
            else await _union_of(request, doc.id, leaves)
        )
        draft.path = [leaves[0].rev]
        _borrow_attachments(draft, leaves)
        with self._attachments.pinned() as pins:
            await self._attachments.hold(db, doc.id, draft.attachments, pins)
            await self._attachments.store_inline(db, draft, pins)
            losers = [each.rev for each in leaves[1:]]
            return answer_write(draft, await self._writer.resolve(db, draft, losers, request.user, quorum))

    async def _patched(self, request: Request, db: Database, patch: Patch, required: str | None) -> Draft:
        doc, revision = choose((await self._reads.read(request, db, Want(request.doc_id))).doc, None)
        if required not in (None, revision.rev):
            raise Conflict
        value = await patch(request.parse_stored(render(doc)))
        if isinstance(value, dict) and (value.pop("_id", doc.id), value.pop("_rev", revision.rev)) != (
            doc.id,
            revision.rev,
        ):
            raise BadRequest("A patch cannot change `_id` or `_rev`.")
        draft = self._writes.draft_of(request, db, value, doc.id)
        draft.path = [revision.rev]
        return draft

    async def _rule_out_success(self, request: Request, db: Database, draft: Draft) -> None:
        """A lead knows a repeated write by its revision, unless stemming has removed that since."""
        doc = (await self._reads.read(request, db, Want(draft.id, bare=True))).doc
        if doc is None or draft.path[0] not in doc.tree.parents:
            raise Unavailable(
                "A node failed during the write, and the patch may or may not have been applied."
            )


async def _union_of(request: Request, doc_id: str, leaves: list[Revision]) -> Draft:
    names = dict.fromkeys(each.name for leaf in leaves for each in leaf.attachments)
    bodies = (request.parse_stored(leaf.body) for leaf in leaves)
    fields = await union(next(bodies), bodies)
    return Draft(doc_id, fields, attachments=[Attachment(name, "", 0) for name in names])


def _borrow_attachments(draft: Draft, leaves: list[Revision]) -> None:
    """A stub stands for the winner's attachment if that fits it, and else for that of the first loser."""
    uploaded = {upload.index for upload in draft.uploads}
    by_name: dict[str, list[tuple[Revision, Attachment]]] = {}
    for leaf in leaves:
        for each in leaf.attachments:
            by_name.setdefault(each.name, []).append((leaf, each))
    for index, stub in enumerate(draft.attachments):
        fitting = (
            (leaf, each)
            for leaf, each in by_name.get(stub.name, ())
            if stub.revpos in (0, each.revpos) and stub.digest in (b"", each.digest)
        )
        leaf, found = next(fitting, (leaves[0], stub))
        if index not in uploaded and leaf is not leaves[0]:
            draft.attachments[index] = found
