"""A database's Mango indexes: listing, making and deleting them, all through design documents."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from couchring import errors
from couchring.cluster.releases import Releases
from couchring.config.core import MAX_DOCUMENT_ID_LENGTH
from couchring.config.mango import INDEX_EDIT_ATTEMPTS
from couchring.config.values import Config
from couchring.documents.drafts import check_id, parse_draft
from couchring.documents.json import decode, encode
from couchring.documents.render import render
from couchring.documents.user import User
from couchring.errors import BadRequest, Conflict, NotFound
from couchring.mango.editing import Body, NewIndex, with_index, without_index
from couchring.mango.index import MangoIndex, indexes_in
from couchring.mango.request import Find
from couchring.mango.selector import texts_in
from couchring.mango.text.definition import DIALECTS
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignCache, DesignDocument
from couchring.query.search import SEARCH_PROTOCOL
from couchring.quorum.quorums import Quorum
from couchring.quorum.reader import Reader, Want
from couchring.quorum.writer import Writer
from couchring.search.design import parse_search_index
from couchring.views.design import parse_design

Located = dict[MangoIndex, tuple[bytes, int]]
"""Each index, with the packed definition of its design document and its view's number there.

A text index has its own definition, and no number.
"""


class MangoIndexes:
    def __init__(
        self, config: Config, releases: Releases, reader: Reader, writer: Writer, designs: DesignCache
    ) -> None:
        self._reader, self._writer, self._designs, self._config = reader, writer, designs, config
        self._releases = releases
        self._located: WeakKeyDictionary[DesignDocument, Located] = WeakKeyDictionary()

    async def located(self, db: Database) -> Located:
        """In order of design document and name."""
        found: Located = {}
        for design in (await self._designs.get(db)).values():
            if design not in self._located:
                self._located[design] = _locate(design, db.partitioned)
            found |= self._located[design]
        return found

    async def offered(self, db: Database, find: Find) -> Located:
        """While some node is too old for text indexes, a query that can do without them does."""
        found = await self.located(db)
        if not any(index.text for index in found) or texts_in(find.selector):
            return found
        if not self._releases.older_than(SEARCH_PROTOCOL):
            return found
        return {index: where for index, where in found.items() if index.text is None}

    async def create(self, db: Database, new: NewIndex, user: User, quorum: Quorum) -> bool:
        """False if it was there already."""
        if new.kind != "json":
            self._releases.require(SEARCH_PROTOCOL, "A text index")
        check_id(new.design_id, self._config[MAX_DOCUMENT_ID_LENGTH])
        return await self._edit(db, new.design_id, lambda body: with_index(body, new), user, quorum)

    async def delete(
        self, db: Database, design_id: str, which: tuple[str, str] | None, user: User, quorum: Quorum
    ) -> None:
        """`which` is a type and a name, or None for all the indexes of the design document."""

        def without(body: Body | None) -> Body | None:
            names = [(index.kind, index.name) for index in indexes_in(design_id, body or {}, db.partitioned)]
            doomed = [each for each in names if which in (None, each)]
            if not doomed:
                raise NotFound("missing")
            for each in doomed:
                body = body and without_index(body, *each)
            return body

        await self._edit(db, design_id, without, user, quorum)

    async def _edit(
        self,
        db: Database,
        design_id: str,
        change: Callable[[Body | None], Body | None],
        user: User,
        quorum: Quorum,
    ) -> bool:
        """Applications make their indexes at start, all at once, so a lost race is run again."""
        for _ in range(INDEX_EDIT_ATTEMPTS):
            doc = (await self._reader.read(db, Want(design_id))).doc
            names: dict[str, Any] = {"_id": design_id}
            old = None
            if doc is not None and doc.live:
                old = decode(render(doc))
                names = {key: old.pop(key) for key in ("_id", "_rev")}
            new = change(old)
            if encode(new) == encode(old):
                return False
            draft = parse_draft(names | (new or {"_deleted": True}), self._config[MAX_DOCUMENT_ID_LENGTH])
            failure = (await self._writer.write(db, [draft], user, quorum)).outcomes[0].error
            if not failure:
                return True
            if not isinstance(error := errors.unpack(failure), Conflict):
                raise error
        raise Conflict("Encountered a conflict while saving the design document.")


def _locate(design: DesignDocument, partitioned: bool) -> Located:
    """Replication can bring a design document that a direct write would have been refused."""
    indexes = indexes_in(design.id, design.fields, partitioned)
    try:
        parsed = parse_design(design.fields, partitioned=partitioned) if indexes else None
    except BadRequest:
        return {}
    found: Located = {}
    for index in indexes:
        if index.text is not None:
            with suppress(BadRequest):
                search = parse_search_index(design.fields, DIALECTS[index.kind], index.name, partitioned)
                found[index] = search.packed, 0
        elif parsed and index.name in parsed.views:
            found[index] = parsed.definition.packed, parsed.views[index.name]
    return found
