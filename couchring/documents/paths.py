"""Which document a URL is about, for the server and the client alike."""

from couchring.documents.model import DESIGN, LOCAL


def document_in(path: list[str]) -> str | None:
    """The id in the unescaped segments of a path to a document or its attachment, the database first."""
    if len(path) < 2 or (path[0].startswith("_") and path[0] not in ("_users", "_replicator")):
        return None
    doc_id, rest = path[1], path[2:]
    if doc_id + "/" in (DESIGN, LOCAL) and rest:
        doc_id, rest = f"{doc_id}/{rest[0]}", rest[1:]
    if doc_id.startswith("_") and not doc_id.startswith((DESIGN, LOCAL)):
        return None
    return None if rest and rest[0].startswith("_") else doc_id
