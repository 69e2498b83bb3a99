"""Calls of the engine with plain Python values."""

from couchring.documents.json import decode, encode
from couchring.javascript.process import Program


def program(scope="db", **design):
    return Program(scope, "_design/test", encode({"_id": "_design/test", **design}))


async def mapped(js, sources, docs, lib=None, scope="db"):
    """For each document, and for each source, the rows."""
    parts = js.map(scope, sources, encode(lib or {}), [encode(doc) for doc in docs])
    return [rows async for _, part in parts for rows in decode(part)]


async def rows(js, source, doc=None, **options):
    """What one function emits for one document."""
    [[emitted]] = await mapped(js, [source], [doc or {"_id": "a"}], **options)
    return emitted


def request(query=None, id=None, **headers):
    return {"query": query or {}, "headers": headers, "id": id}
