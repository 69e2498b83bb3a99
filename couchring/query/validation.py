"""Write checks that run JavaScript: `validate_doc_update`, and that a design document's functions compile."""

from collections.abc import Iterator
from typing import Any

from couchring.config.core import PAGE_BYTES
from couchring.config.javascript import REVS_LIMIT
from couchring.config.values import Config
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, Document, Revision
from couchring.errors import BadRequest, Conflict
from couchring.javascript.documents import draft_json, stored_json, user_context
from couchring.javascript.engine import JavaScript
from couchring.javascript.process import Program
from couchring.query.designs import DesignCache
from couchring.query.programs import is_javascript, program_of
from couchring.quorum.quorums import Quorum
from couchring.quorum.reader import Want
from couchring.quorum.writer import Write

_FIRST_STEP = 16
_LARGEST_STEP = 500
"""Drafts judged at a time. The documents that they replace are all held, so their size sets the next step."""

Previous = tuple[Document, Revision] | None


class Validation:
    def __init__(self, config: Config, designs: DesignCache, js: JavaScript) -> None:
        self._config, self._designs, self._js = config, designs, js

    async def check_write(self, write: Write) -> None:
        places = []
        for at in write.standing():
            if write.drafts[at].id.startswith(DESIGN):
                await self._check_design(write, at)
            else:
                places.append(at)
        designs = (await self._designs.get(write.db)).values() if places and write.validate else ()
        programs = [program_of(write.db, each) for each in designs if each.fields.get("validate_doc_update")]
        done, step = 0, _FIRST_STEP
        while programs and done < len(places):
            size = await self._validate(write, places[done : done + step], programs)
            done, step = done + step, min(step * PAGE_BYTES // (size + 1) + 1, _LARGEST_STEP)

    async def _check_design(self, write: Write, at: int) -> None:
        """CouchDB stores these unchecked, so replicated ones are let in: any database can move here."""
        draft = write.drafts[at]
        if write.replicated or draft.deleted or not is_javascript(draft.fields):
            return
        if paths := list(function_paths(draft.fields)):
            program = Program(write.db.id, f"{write.db.name}/{draft.id}", encode(draft.fields))
            for path in paths:
                if complaint := await self._js.check_at(program, path):
                    reason = f"Compilation of the {'.'.join(path)} function failed: {complaint}"
                    write.refused[at] = BadRequest(reason, error="compilation_error")
                    return

    async def _validate(self, write: Write, places: list[int], programs: list[Program]) -> int:
        """Returns how many bytes of JSON that took."""
        edits = {}
        for at, previous in zip(places, await write.previous(places), strict=True):
            draft = write.drafts[at]
            if write.replicated and previous and previous[1].rev == draft.path[0]:
                continue
            if draft.path and not write.replicated and not (previous := await _parent(write, at, previous)):
                write.refused[at] = Conflict()
                continue
            old = stored_json(*previous, self._config[REVS_LIMIT]) if previous else None
            edits[at] = draft_json(draft, previous[1] if previous else None), old
        size = sum(len(new) + len(old or b"") for new, old in edits.values())
        user = user_context(write.db.name, write.user)
        for program in programs:
            verdicts = await self._js.validate(program, list(edits.values()), user, write.db.security)
            for at, error in zip(list(edits), verdicts, strict=True):
                if error is not None:
                    write.refused[at] = error
                    del edits[at]
        await _prefer_conflicts(write, places)
        return size


async def _parent(write: Write, at: int, previous: Previous) -> Previous:
    """The leaf that an edit builds on. Without one it must not go on, to be judged as if it were a new
    document: its parent might reach the lead first, even in the same request.
    """
    draft = write.drafts[at]
    if previous is None:
        # The client may have its revision from a write that few copies have yet.
        doc = (await write.reader.read(write.db, Want(draft.id, draft.path[:1]), Quorum("all"))).doc
        revision = doc.revision(draft.path[0]) if doc else None
        previous = (doc, revision) if doc and revision else None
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


def function_paths(fields: dict[str, Any]) -> Iterator[list[str]]:
    for name in ("validate_doc_update", "rewrites"):
        if isinstance(fields.get(name), str) and fields[name]:
            yield [name]
    for kind in ("filters", "lists", "shows", "updates"):
        if isinstance(functions := fields.get(kind), dict):
            yield from ([kind, name] for name, source in functions.items() if isinstance(source, str))
