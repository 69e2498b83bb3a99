"""`/_replicate` and `/_scheduler`, and how users read and write a replicator database."""

from collections.abc import AsyncIterator
from functools import partial

from couchring.api.listings import ROW_END, id_range
from couchring.api.request import Request
from couchring.api.responses import AnyResponse, json_response, streamed
from couchring.api.router import Route
from couchring.api.row_query import parse_row_query
from couchring.api.services import Guard
from couchring.auth.access import Access
from couchring.auth.security import is_database_admin
from couchring.config.core import MAX_DOCUMENT_SIZE
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.user import SERVER, User
from couchring.errors import BadRequest, Forbidden, NotFound, QueryParseError
from couchring.partition.shardmap import Database
from couchring.quorum.reader import Want
from couchring.quorum.writer import Write
from couchring.replicator import rules
from couchring.replicator.spec import flag
from couchring.replicator.status import STATES

_DEFAULT_JOBS_LIMIT = 100
_ID_FIELDS = ("replication_id", "_local_id", "id")


async def replicate(request: Request) -> AnyResponse:
    request.require_json()
    await request.body(request.services.site.config[MAX_DOCUMENT_SIZE])
    fields, jobs, user = await request.json_object(), request.services.replicator.requests, request.user
    names = ("authorization", "cookie")
    credentials = {name: value for name in names if (value := request.header(name.encode()))}
    if flag(fields, "cancel"):
        job_id = next((fields[name] for name in _ID_FIELDS if name in fields), None)
        if job_id is None:
            job_id = (await jobs.order(fields, credentials, user)).id
        elif not isinstance(job_id, str):
            raise BadRequest("parameter `replication_id` must be a string")
        await jobs.cancel(job_id, user)
        return json_response({"ok": True, "_local_id": job_id})
    order = await jobs.order(fields, credentials, user)
    if flag(fields, "continuous"):
        await jobs.start_continuous(order, user)
        return json_response({"ok": True, "_local_id": order.id}, 202)
    return json_response({"ok": True} | await jobs.run_once(order, user))


async def list_jobs(request: Request) -> AnyResponse:
    skip, limit = request.number("skip") or 0, request.number("limit")
    jobs = await request.services.replicator.jobs()
    shown = jobs[skip:][: _DEFAULT_JOBS_LIMIT if limit is None else limit]
    return json_response({"total_rows": len(jobs), "offset": min(skip, len(jobs)), "jobs": shown})


async def show_job(request: Request) -> AnyResponse:
    # The + in an id is a space by the time that the path is read.
    jobs = await request.services.replicator.jobs(request.params["job"].replace(" ", "+"))
    if not jobs:
        raise NotFound("missing")
    return json_response(jobs[0])


async def show_documents(request: Request) -> AnyResponse:
    """The slashes in a database's name need no escaping here, as no document can be called `_replicator`."""
    path = request.path[2:] or ["_replicator"]
    end = next((at for at, segment in enumerate(path, 1) if rules.is_replicator_database(segment)), None)
    if end is None or len(path) > end + 1:
        raise BadRequest("Invalid path: name a replicator database, and after it one document or none.")
    db = request.services.site.catalog.database("/".join(path[:end]))
    if len(path) > end:
        return json_response(await request.services.replicator.document(db, path[end]))
    return await streamed(_document_rows(request, db))


async def _document_rows(request: Request, db: Database) -> AsyncIterator[bytes]:
    replicator, query = request.services.replicator, parse_row_query(request)
    states = request.query.get("states", "").lower().replace(",", " ").split() or STATES
    if not set(states) <= set(STATES):
        raise QueryParseError("`states` must be one or more of " + ", ".join(STATES))
    total = await replicator.count_documents(db)
    yield b'{"total_rows":%d,"offset":%d,"docs":[\r\n' % (total, min(query.skip, total))
    place = -query.skip
    async for row in replicator.documents(db, *id_range(query), query.descending):
        if query.limit is not None and place >= query.limit:
            break
        if row["state"] in states:
            if place >= 0:
                yield (ROW_END if place else b"") + json.encode(row)
            place += 1
    yield b"\r\n]}\n"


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


ROUTES = [
    Route("POST", "/_replicate", replicate, Access.USER),
    Route("GET", "/_scheduler/jobs", list_jobs, Access.SERVER_ADMIN),
    Route("GET", "/_scheduler/jobs/{job}", show_job, Access.SERVER_ADMIN),
    Route("GET", "/_scheduler/docs", show_documents, Access.SERVER_ADMIN),
    Route("GET", "/_scheduler/docs/{*path}", show_documents, Access.SERVER_ADMIN),
]
