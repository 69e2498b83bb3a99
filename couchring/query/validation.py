"""The write check that runs each design document's `validate_doc_update`: a function, or a Mango selector."""

from couchring.cluster.releases import Releases
from couchring.config.core import PAGE_BYTES
from couchring.config.javascript import REVS_LIMIT
from couchring.config.values import Config
from couchring.documents.drafts import Draft
from couchring.documents.model import DESIGN, Document, Revision
from couchring.documents.revisions import generation
from couchring.errors import BadRequest, Conflict, CouchError, Forbidden
from couchring.javascript.documents import draft_json, stored_json, user_context
from couchring.javascript.engine import JavaScript
from couchring.query.designs import DesignCache, DesignDocument
from couchring.query.programs import program_of, selector_of, validates_by_selector
from couchring.quorum.quorums import Quorum
from couchring.quorum.reader import Want
from couchring.quorum.writer import Write
from couchring.runtime.slices import in_slices

_FIRST_STEP = 16
_LARGEST_STEP = 500
"""Drafts judged at a time. The documents that they replace are all held, so their size sets the next step."""

_SELECTORS_PROTOCOL = 2

Previous = tuple[Document, Revision] | None
Edit = tuple[bytes, bytes | None]
"""The JSON of a new document, and of the one that it replaces."""


class Validation:
    def __init__(self, config: Config, designs: DesignCache, js: JavaScript, releases: Releases) -> None:
        self._config, self._designs, self._js, self._releases = config, designs, js, releases

    async def check_write(self, write: Write) -> None:
        places = []
        for at in write.standing():
            draft = write.drafts[at]
            if not draft.id.startswith(DESIGN):
                places.append(at)
            elif not draft.deleted and isinstance(draft.fields.get("validate_doc_update"), dict):
                # An older node would fail every write to the database.
                self._releases.require(_SELECTORS_PROTOCOL, "A selector as validate_doc_update")
        designs = (await self._designs.get(write.db)).values() if places and write.validate else ()
        judges = [each for each in designs if each.fields.get("validate_doc_update")]
        done, step = 0, _FIRST_STEP
        while judges and done < len(places):
            size = await self._validate(write, places[done : done + step], judges)
            done, step = done + step, min(step * PAGE_BYTES // (size + 1) + 1, _LARGEST_STEP)

    async def _validate(self, write: Write, places: list[int], judges: list[DesignDocument]) -> int:
        """Returns how many bytes of JSON that took."""
        edits: list[tuple[int, Edit]] = []
        bases = dict(zip(places, map(write.visible, await write.previous(places)), strict=True))
        winners = await _winners(write, [at for at in places if bases[at] is None])
        for at in places:
            draft, previous = write.drafts[at], bases[at]
            if write.author and previous and _closes_another_branch(draft, previous[0]):
                write.refused[at] = Forbidden("The history does not match the one that is stored.")
                continue
            if write.replicated and previous and previous[1].rev == draft.path[0]:
                continue
            if draft.path and not write.replicated and not (previous := await _parent(write, at, previous)):
                write.refused[at] = Conflict()
                continue
            new = draft_json(draft, previous[1] if previous else None)
            for old in _replaced(write, draft, previous) if previous else [winners.get(at)]:
                edits.append((at, (new, stored_json(*old, self._config[REVS_LIMIT]) if old else None)))
        size = sum(len(new) + len(old or b"") for _, (new, old) in edits)
        user = user_context(write.db.name, write.user)
        async for design in in_slices(judges):
            pairs = [edit for _, edit in edits]
            if validates_by_selector(design.fields):
                verdicts = await _match(design, pairs)
            else:
                program = program_of(write.db, design)
                verdicts = await self._js.validate(program, pairs, user, write.db.security)
            for (at, _), error in zip(edits, verdicts, strict=True):
                if error is not None:
                    write.refused.setdefault(at, error)
            edits = [each for each in edits if each[0] not in write.refused]
        await _prefer_conflicts(write, places)
        return size


async def _winners(write: Write, places: list[int]) -> dict[int, Previous]:
    """For a member's branches that start from nothing they can see, which must not pass for new documents."""
    if write.author is None or not write.replicated:
        return {}
    places = [at for at in places if not write.drafts[at].deleted]
    docs = write.reader.read_many(write.db, [Want(write.drafts[at].id) for at in places])
    found = [write.visible((doc, doc.winner)) if doc and doc.live else None async for doc in docs]
    return dict(zip(places, found, strict=True))


def _closes_another_branch(draft: Draft, doc: Document) -> bool:
    """A stored revision that is given a leaf as a new ancestor replaces that leaf, and would go unjudged."""
    known = [rev for rev in draft.path if rev in doc.tree.parents]
    return not {leaf.rev for leaf in doc.tree.leaves if not leaf.deleted}.isdisjoint(known[1:])


def _replaced(write: Write, draft: Draft, previous: tuple[Document, Revision]) -> list[Previous]:
    """A member's revision that may overtake the winner replaces that too, and decides who has access."""
    doc, base = previous
    if write.author is None or draft.deleted or not doc.live or base.rev == doc.winner.rev:
        return [previous]
    reaches = generation(draft.path[0]) + (not write.replicated)
    return [previous, (doc, doc.winner)] if reaches >= generation(doc.winner.rev) else [previous]


async def _match(design: DesignDocument, edits: list[Edit]) -> list[CouchError | None]:
    matches = selector_of(design)
    verdicts: list[CouchError | None] = []
    async for new, old in in_slices(edits):
        try:
            valid = matches(b'{"newDoc":%b,"oldDoc":%b}' % (new, old or b"null"))
            verdicts.append(None if valid else Forbidden("document is not valid"))
        except BadRequest as timeout:
            verdicts.append(timeout)
    return verdicts


async def _parent(write: Write, at: int, previous: Previous) -> Previous:
    """The leaf that an edit builds on. Without one it must not go on, to be judged as if it were a new
    document: its parent might reach the lead first, even in the same request.
    """
    draft = write.drafts[at]
    if previous is None:
        # The client may have its revision from a write that few copies have yet.
        doc = (await write.reader.read(write.db, Want(draft.id, draft.path[:1]), Quorum("all"))).doc
        revision = doc.revision(draft.path[0]) if doc else None
        previous = write.visible((doc, revision)) if doc and revision else None
    is_leaf = previous and any(leaf.rev == draft.path[0] for leaf in previous[0].tree.leaves)
    return previous if is_leaf else None


async def _prefer_conflicts(write: Write, places: list[int]) -> None:
    """Creating a document that exists is a conflict, whatever the function would say of the new one."""
    refused = [at for at in places if at in write.refused and not write.drafts[at].path]
    wants = [Want(write.drafts[at].id, bare=True) for at in refused]
    docs = [doc async for doc in write.reader.read_many(write.db, wants)]
    for at, doc in zip(refused, docs, strict=True):
        if doc is not None and doc.live:
            write.refused[at] = Conflict()
