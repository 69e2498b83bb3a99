"""How users read and write a replicator database."""

from functools import partial

from couchring.auth.guards import Guard
from couchring.auth.security import is_database_admin
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.user import SERVER, User
from couchring.errors import Forbidden
from couchring.partition.shardmap import Database
from couchring.quorum.reader import Want
from couchring.quorum.writer import Write
from couchring.replicator import rules


async def check_replication_documents(config: Config, write: Write) -> None:
    """A write check. A replicated revision is taken as it is, and marked as failed if it cannot run."""
    if not rules.is_replicator_database(write.db.name) or write.user is SERVER:
        return
    name, is_admin = write.user.name, is_database_admin(write.user, write.db.security)
    places = [at for at in write.standing() if rules.is_replication(write.drafts[at].id)]
    owners = {} if is_admin else await _owners(write, places)
    for at in places:
        draft = write.drafts[at]
        try:
            if not is_admin:
                rules.check_owner(draft.fields.get("owner", name), name)
                rules.check_owner(owners.get(at, name), name)
            if not write.replicated:
                rules.prepare(draft, name, config)
        except Forbidden as error:
            write.refused[at] = error


async def _owners(write: Write, places: list[int]) -> dict[int, object]:
    """Of the winners, whichever branch a draft is on: a new conflict could take a winner's place."""
    docs = [
        doc async for doc in write.reader.read_many(write.db, [Want(write.drafts[at].id) for at in places])
    ]
    return {
        at: json.decode(doc.winner.body).get("owner")
        for at, doc in zip(places, docs, strict=True)
        if doc and doc.live
    }


def hide_credentials(db: Database, user: User) -> Guard | None:
    if not rules.is_replicator_database(db.name) or is_database_admin(user, db.security):
        return None
    return partial(rules.without_credentials, user.name)
