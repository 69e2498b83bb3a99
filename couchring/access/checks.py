"""The write check that names the author and checks the form of `_access`. The lead decides who may write."""

from couchring.auth.access import viewer_of
from couchring.documents.audience import FIELD
from couchring.errors import BadRequest, Forbidden
from couchring.quorum.writer import Write

MAX_AUDIENCE = 1000
"""Each principal costs two keys at every write of the document."""
MAX_PRINCIPAL_CHARACTERS = 512

_RULE = (
    f"`{FIELD}` must be an array of at most {MAX_AUDIENCE} user names and `role:NAME`s, "
    f"each of 1 to {MAX_PRINCIPAL_CHARACTERS} characters."
)


async def check_audiences(write: Write) -> None:
    if not write.db.access_key:
        return
    write.author = viewer_of(write.db, write.user)
    for at in write.standing():
        if not _is_audience(write.drafts[at].fields.get(FIELD, [])):
            # A replicator passes over a document that is forbidden, and stops at any other error.
            write.refused[at] = Forbidden(_RULE) if write.replicated else BadRequest(_RULE)


def _is_audience(value: object) -> bool:
    return (
        isinstance(value, list)
        and len(value) <= MAX_AUDIENCE
        and all(isinstance(each, str) and 0 < len(each) <= MAX_PRINCIPAL_CHARACTERS for each in value)
    )
