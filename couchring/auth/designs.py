"""Who may write design documents."""

from couchring.auth.access import require_database_admin
from couchring.documents.model import DESIGN
from couchring.errors import CouchError
from couchring.quorum.writer import Write


async def only_admins_write_designs(write: Write) -> None:
    if write.user.is_admin:
        return
    for at, draft in enumerate(write.drafts):
        if draft.id.startswith(DESIGN):
            try:
                require_database_admin(write.user, write.db.security)
            except CouchError as error:
                write.refused[at] = error
