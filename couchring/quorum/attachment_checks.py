"""The write check for attachments. What it finds fails the whole request, before anything is written."""

from couchring.cluster.releases import Releases
from couchring.documents.drafts import CONTROL
from couchring.documents.edits import stubbed
from couchring.quorum.writer import Write

_ESCAPES_TYPES = 2
"""The first protocol whose nodes escape an attachment's type in a header."""

_DRAFTS_AT_ONCE = 16
"""The documents that they replace are all held, and may be large."""


async def check_attachments(releases: Releases, write: Write) -> None:
    places = [at for at, draft in enumerate(write.drafts) if draft.attachments and at not in write.refused]
    if not places:
        return
    if any(CONTROL.search(each.content_type) for at in places for each in write.drafts[at].attachments):
        releases.require(_ESCAPES_TYPES, "An attachment whose type has a control character")
    # For a document that is alone, the lead's own check comes soon enough.
    if write.replicated and len(write.drafts) > 1:
        for start in range(0, len(places), _DRAFTS_AT_ONCE):
            await _check_stubs(write, places[start : start + _DRAFTS_AT_ONCE])


async def _check_stubs(write: Write, places: list[int]) -> None:
    stubs = {at: [each for each in write.drafts[at].attachments if not each.blob] for at in places}
    places = [at for at in places if stubs[at]]
    for at, previous in zip(places, map(write.visible, await write.previous(places)), strict=True):
        draft = write.drafts[at]
        if previous and draft.path[0] in previous[0].tree.parents:
            continue
        earlier = {each.name: each for each in previous[1].attachments} if previous else {}
        for stub in stubs[at]:
            stubbed(draft.id, stub, earlier)
