"""The write check of the disk monitor."""

from couchring.cluster.disk_monitor import DiskMonitor
from couchring.documents.user import SERVER
from couchring.quorum.writer import Write


async def check_room(monitor: DiskMonitor, write: Write) -> None:
    """Replicated writes go on, as in CouchDB. So do the server's own, among which expiry makes room."""
    if not monitor.full_nodes or write.replicated or write.user is SERVER:
        return
    for at in write.standing():
        if refusal := monitor.refusal_for(write.db.shard_of(write.drafts[at].id)):
            write.refused[at] = refusal
