"""Large and compressed attachments. Each is stored once, however often its document is edited."""

import secrets
from collections.abc import AsyncIterator
from typing import Any

import httpx
from msgspec import Raw

from couchring.documents import json
from couchring.documents.multipart import read_parts
from couchring.replicator import bulk
from couchring.replicator.remote import Answer, Remote, document_path
from couchring.terminal import Failed
from couchring.transfer import batches
from couchring.transfer.repository.model import SavedBlob, SavedRevision
from couchring.transfer.repository.objects import Repository, data_name

_CHUNK_BYTES = 4 << 20

Stubs = dict[str, dict[str, Any]]


def stubs_of(members: batches.Members) -> Stubs:
    stubs: Stubs = json.decode(members.get("_attachments", b"{}"))
    return stubs


async def save_blobs(
    repository: Repository, generation: int, db: Remote, instance: str, text: Raw
) -> SavedRevision | None:
    """`text` is a revision with stubs. None if the server no longer has it."""
    head, blobs = bulk.head_of(text), {}
    for name, stub in stubs_of(batches.members_of(text)).items():
        length = int(stub.get("encoded_length") or stub["length"])
        # The digest is only an MD5, so it is trusted no further than within one document.
        key = [instance, head.id, stub.get("digest") or [head.rev, name], stub.get("encoding"), length]
        stored = data_name(generation, repository.fingerprint(json.encode(key)))
        blobs[name] = SavedBlob(name, stored, -(-length // _CHUNK_BYTES), length)
    # Chunks are written in order, so the last one vouches for the others.
    lacking = {
        name
        for name, blob in blobs.items()
        if blob.chunks and not await repository.store.has(blob.objects[-1])
    }
    if lacking:
        path, params = document_path(head.id), {"rev": head.rev, "attachments": "true"}
        async with batches.download(db, path, params, {"accept": "multipart/related"}) as response:
            if response is None:
                return None
            await _store_parts(repository, response, blobs, lacking)
        if lacking:
            raise Failed(f"{db.url} did not send attachment {min(lacking)!r} of {head.id!r} whole")
    return SavedRevision(text, list(blobs.values()))


async def _store_parts(
    repository: Repository, response: httpx.Response, blobs: dict[str, SavedBlob], lacking: set[str]
) -> None:
    """Takes out of `lacking` those that it has stored."""
    order: list[str] | None = None
    async for part in read_parts(response.aiter_bytes(), response.headers["content-type"]):
        if order is None:
            stubs = stubs_of(batches.members_of(b"".join([piece async for piece in part.body])))
            order = [name for name, stub in reversed(stubs.items()) if stub.get("follows")]
        elif order and (name := order.pop()) in lacking and await _store(repository, blobs[name], part.body):
            lacking.remove(name)


async def _store(repository: Repository, blob: SavedBlob, body: AsyncIterator[bytes]) -> bool:
    held, written = bytearray(), 0
    async for piece in body:
        held += piece
        if len(held) > _CHUNK_BYTES and written < blob.chunks - 1:
            await repository.write(blob.objects[written], bytes(held[:_CHUNK_BYTES]))
            del held[:_CHUNK_BYTES]
            written += 1
    if whole := written * _CHUNK_BYTES + len(held) == blob.length:
        await repository.write(blob.objects[-1], bytes(held))
    return whole


async def put_with_blobs(repository: Repository, db: Remote, revision: SavedRevision) -> Answer:
    """Writes it as a replicated revision."""
    members = batches.members_of(revision.text)
    stubs, by_name = stubs_of(members), {blob.attachment: blob for blob in revision.blobs}
    blobs = [by_name[name] for name in stubs if name in by_name]
    for blob in blobs:
        del stubs[blob.attachment]["stub"]
        stubs[blob.attachment]["follows"] = True
    boundary = secrets.token_hex(16).encode()
    text = json.encode({**members, "_attachments": stubs})
    start = b"--%b\r\nContent-Type: application/json\r\n\r\n%b" % (boundary, text)
    between, end = b"\r\n--%b\r\n\r\n" % boundary, b"\r\n--%b--" % boundary

    async def body() -> AsyncIterator[bytes]:
        yield start
        for blob in blobs:
            yield between
            for name in blob.objects:
                yield await repository.read(name)
        yield end

    headers = {
        "content-type": f'multipart/related; boundary="{boundary.decode()}"',
        "content-length": str(len(start) + sum(len(between) + blob.length for blob in blobs) + len(end)),
    }
    path = document_path(bulk.head_of(revision.text).id)
    return await db.persist(lambda: db.request_once("PUT", path, {"new_edits": "false"}, body(), headers))
