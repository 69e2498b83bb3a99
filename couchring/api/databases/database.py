"""A database as a whole: `/{db}` and its settings."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from msgspec.structs import replace

from couchring.access.tokens import token_at
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access, require_database_admin, viewer_of
from couchring.auth.security import admins_only, default_security
from couchring.cluster.catalog import Catalog
from couchring.config.core import MAX_N, MAX_Q, N, R, W
from couchring.config.replicator import CLUSTER_HEADER, DATABASE_HEADER
from couchring.databases.admin import Databases, check_name
from couchring.databases.compactor import Compactor
from couchring.documents.drafts import check_partition
from couchring.errors import BadRequest
from couchring.feeds.tokens import token_of_seqs
from couchring.handoff.audit import Auditor
from couchring.http.responses import AnyResponse, Response, json_response, ok, streamed
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Database
from couchring.partition.workers import node_of
from couchring.query.listing import Lister, Listing
from couchring.quorum.batches import Batches
from couchring.quorum.leads import Leads
from couchring.quorum.quorums import Quorum, parse_wanted
from couchring.runtime.environment import Environment
from couchring.storage.keys import FORMAT_VERSION


class DatabaseRoutes:
    def __init__(
        self,
        env: Environment,
        catalog: Catalog,
        leads: Leads,
        batches: Batches,
        lister: Lister,
        compactor: Compactor,
        databases: Databases,
        auditor: Auditor,
    ) -> None:
        self._env = env
        self._catalog = catalog
        self._leads = leads
        self._batches = batches
        self._lister = lister
        self._compactor = compactor
        self._databases = databases
        self._auditor = auditor

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/{db}", self.get_database, Access.MEMBER),
            Route("PUT", "/{db}", self.create_database, Access.SERVER_ADMIN),
            Route("DELETE", "/{db}", self.delete_database, Access.SERVER_ADMIN),
            Route("GET", "/{db}/_partition/{partition}", self.get_partition, Access.MEMBER),
            Route("GET", "/{db}/_partition", self.refuse_no_partition, Access.MEMBER),
            Route("GET", "/{db}/_shards", self.get_shards, Access.MEMBER),
            Route("GET", "/{db}/_shards/{*id}", self.get_shard_of, Access.MEMBER),
            Route("GET", "/{db}/_revs_limit", partial(self.get_limit, "revs_limit"), Access.MEMBER),
            Route("PUT", "/{db}/_revs_limit", partial(self.put_limit, "revs_limit"), Access.MEMBER),
            Route(
                "GET",
                "/{db}/_purged_infos_limit",
                partial(self.get_limit, "purged_infos_limit"),
                Access.MEMBER,
            ),
            Route(
                "PUT",
                "/{db}/_purged_infos_limit",
                partial(self.put_limit, "purged_infos_limit"),
                Access.SERVER_ADMIN,
            ),
            Route("GET", "/{db}/_purged_infos", self.get_purged_infos, Access.SERVER_ADMIN),
            Route("POST", "/{db}/_ensure_full_commit", self.ensure_full_commit, Access.MEMBER),
            Route("POST", "/{db}/_compact", self.compact, Access.DB_ADMIN),
            Route("POST", "/{db}/_sync_shards", self.sync_shards, Access.SERVER_ADMIN),
        ]

    async def describe(self, request: Request, db: Database) -> dict[str, Any]:
        config = request.config
        viewer = viewer_of(db, request.user)
        info = await self._databases.info(db, None, viewer)
        access = {"access": True} if db.access_key else {}
        smallest = min(db.shards, key=lambda shard: len(shard.copies))
        r, w = (
            Quorum(parse_wanted("r", config[each])).need(smallest, self._leads.zone_of)[0] for each in (R, W)
        )
        return {
            "instance_start_time": str(db.created),
            "db_name": db.name,
            "purge_seq": f"{info.purge_count}-r",
            "update_seq": token_at(db, viewer, token_of_seqs(info.seqs), self._env.now()),
            "sizes": {"file": info.file_size, "external": info.size, "active": info.active_size},
            "props": ({"partitioned": True} if db.partitioned else {}) | access,
            **access,
            "doc_del_count": info.deleted_count,
            "doc_count": info.doc_count,
            "disk_format_version": FORMAT_VERSION,
            "compact_running": info.compacting,
            "cluster": {"q": len(db.shards), "n": len(smallest.copies), "w": w, "r": r},
        }

    async def get_database(self, request: Request) -> AnyResponse:
        db = request.db
        if request.method == "HEAD":
            return Response(b"")
        cluster = CLUSTER_HEADER.encode(), self._catalog.identity.id.encode()
        headers = [cluster, (DATABASE_HEADER.encode(), db.id.encode())]
        return json_response(await self.describe(request, db), headers=headers)

    async def create_database(self, request: Request) -> AnyResponse:
        name, config = request.params["db"], request.config
        check_name(name)
        q, n = (
            _count(request, "q", self._databases.default_q(), MAX_Q),
            _count(request, "n", config[N], 10**6),
        )
        partitioned = request.query.get("partitioned", "false")
        if partitioned not in ("true", "false"):
            raise BadRequest("Invalid `partitioned` parameter")
        databases = self._databases
        security = admins_only() if request.flag("admin_only") else default_security(config)
        await databases.create(
            name, q, min(n, MAX_N), security, partitioned == "true", request.flag("access")
        )
        return json_response({"ok": True}, 201, [(b"location", request.url(name))])

    async def delete_database(self, request: Request) -> AnyResponse:
        if "rev" in request.query:
            raise BadRequest(
                "You tried to DELETE a database with a ?=rev parameter. "
                "Did you mean to DELETE a document instead?"
            )
        await self._databases.delete(request.params["db"])
        return ok()

    async def get_partition(self, request: Request) -> AnyResponse:
        db, partition = request.db, check_partition(request.params["partition"])
        if not db.partitioned:
            raise BadRequest("database is not partitioned")
        info = await self._databases.info(db, partition, viewer_of(db, request.user))
        counts = {"doc_count": info.doc_count, "doc_del_count": info.deleted_count}
        sizes = {"active": info.active_size, "external": info.size}
        return json_response({"db_name": db.name, "sizes": sizes, "partition": partition, **counts})

    async def refuse_no_partition(self, _request: Request) -> AnyResponse:
        raise BadRequest("invalid partition request")

    async def get_shards(self, request: Request) -> AnyResponse:
        shards = {
            range_name(shard.range): [node_of(copy.node) for copy in shard.copies]
            for shard in request.db.shards
        }
        return json_response({"shards": shards})

    async def get_shard_of(self, request: Request) -> AnyResponse:
        shard = request.db.shard_of(request.params["id"])
        return json_response(
            {"range": range_name(shard.range), "nodes": [node_of(copy.node) for copy in shard.copies]}
        )

    async def get_limit(self, name: str, request: Request) -> AnyResponse:
        return json_response(getattr(request.db, name))

    async def put_limit(self, name: str, request: Request) -> AnyResponse:
        db, limit = request.db, await request.json()
        require_database_admin(request.user, db.security)
        if type(limit) is not int or not 0 < limit < 2**53:
            raise BadRequest(f"`{name}` must be positive integer")
        await self._databases.amend(db, lambda now: replace(now, **{name: limit}))
        return ok()

    async def get_purged_infos(self, request: Request) -> AnyResponse:
        pages = self._lister.pages(request.db, Listing(purges=True))

        async def pieces() -> AsyncIterator[bytes]:
            yield b'{"purged_infos":['
            comma = b""
            async for page in pages:
                if page.rows:
                    yield comma + b",".join(row for _, row in page.rows)
                    comma = b","
            yield b"]}\n"

        return await streamed(pieces())

    async def ensure_full_commit(self, request: Request) -> AnyResponse:
        """Every acknowledged write is on disk already, but for those with `batch=ok`."""
        db = request.db
        request.require_json()
        await self._batches.drain_node()
        return json_response({"ok": True, "instance_start_time": str(db.created)}, 201)

    async def compact(self, request: Request) -> AnyResponse:
        db = request.db
        request.require_json()
        await self._compactor.compact(db)
        return ok(202)

    async def sync_shards(self, request: Request) -> AnyResponse:
        await self._auditor.audit_everywhere(request.db)
        return ok(202)


def _count(request: Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and 1 <= int(text) <= most):
        raise BadRequest(f"The `{name}` value should be a positive integer, at most {most}.")
    return int(text)
