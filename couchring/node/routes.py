"""The HTTP API of a node: every route, with the parts that it uses."""

from couchring.api.app import App
from couchring.api.cluster.deleted import DeletedRoutes
from couchring.api.cluster.disk import DiskRoutes
from couchring.api.cluster.holds import HoldRoutes
from couchring.api.cluster.orphans import OrphanRoutes
from couchring.api.cluster.queries import QueryRoutes
from couchring.api.cluster.rebalance import RebalanceRoutes
from couchring.api.cluster.reshard import ReshardRoutes
from couchring.api.cluster.routing import RingRoutes
from couchring.api.cluster.verify import VerifyRoutes
from couchring.api.databases.changes import ChangesRoutes
from couchring.api.databases.database import DatabaseRoutes
from couchring.api.databases.filters import FeedFilters
from couchring.api.databases.listings import ListingRoutes
from couchring.api.databases.member_changes import MemberChangesRoute
from couchring.api.databases.retention import RetentionRoutes
from couchring.api.databases.security import SecurityRoutes
from couchring.api.databases.time_seq import TimeSeqRoutes
from couchring.api.designs.clouseau import ClouseauRoutes
from couchring.api.designs.functions import DesignFunctions
from couchring.api.designs.lists import ListRoutes
from couchring.api.designs.mango import MangoRoutes
from couchring.api.designs.nouveau import NouveauRoutes
from couchring.api.designs.rewrites import RewriteRoutes
from couchring.api.designs.searching import SearchAnswers
from couchring.api.designs.shows import ShowRoutes
from couchring.api.designs.trials import TrialRoutes
from couchring.api.designs.views import ViewRoutes
from couchring.api.documents.attachments import AttachmentRoutes
from couchring.api.documents.bulk import BulkRoutes
from couchring.api.documents.bulk_docs import BulkDocsRoutes
from couchring.api.documents.document import DocumentRoutes
from couchring.api.documents.merging import MergeRoutes
from couchring.api.documents.multipart import MultipartDocuments
from couchring.api.documents.reading import DocumentReads
from couchring.api.documents.writing import DocumentWrites
from couchring.api.route import Route
from couchring.api.server import dashboard
from couchring.api.server.db_updates import DatabaseUpdatesRoutes
from couchring.api.server.nodes import NodeRoutes
from couchring.api.server.replication import ReplicationRoutes
from couchring.api.server.root import RootRoutes
from couchring.api.server.session import SessionRoutes
from couchring.api.server.settings import SettingsRoutes
from couchring.api.server.setup import SetupRoutes
from couchring.api.strict import StrictReads
from couchring.node.node import Node


def app_of(node: Node) -> App:
    ring = RingRoutes(node.peers, node.catalog)
    return App(
        node.config,
        node.env,
        node.peers,
        node.catalog,
        node.store.chores,
        node.profile.zone,
        node.auth.authenticator,
        node.vitals,
        node.capacity,
        node.queries,
        node.gate,
        StrictReads(node.peers, node.catalog),
        ring,
        routes_of(node),
    )


def routes_of(node: Node) -> list[Route]:
    reads = DocumentReads(node.reader, node.attachments, node.guards)
    writes = DocumentWrites(node.ids, node.writer)
    multipart = MultipartDocuments(node.env, node.attachments)
    node_routes = NodeRoutes(node.peers, node.catalog)
    database_routes = DatabaseRoutes(
        node.env,
        node.catalog,
        node.leads,
        node.batches,
        node.lister,
        node.compactor,
        node.databases,
        node.handoff.auditor,
    )
    listing_routes = ListingRoutes(node.env, node.lister, reads)
    view_routes = ViewRoutes(node.views, reads)
    rebalance_routes = RebalanceRoutes(node.catalog, node.leads, node.rebalancer)
    functions = DesignFunctions(node.ids, node.designs, database_routes, reads)
    search_answers = SearchAnswers(node.search, reads)
    filters = FeedFilters(reads, functions)
    members = MemberChangesRoute(node.auth.authenticator, node.member_feeds)
    return [
        # The server.
        *RootRoutes(
            node.env,
            node.peers,
            node.catalog,
            node.ids,
            node.status,
            node.etcd_urls,
            node.keyring,
            database_routes,
        ).routes(),
        *dashboard.ROUTES,
        *SessionRoutes(node.auth.authenticator).routes(),
        *SettingsRoutes(node.auth.settings, node_routes, node.releases).routes(),
        *SetupRoutes(node.catalog, node.auth).routes(),
        *node_routes.routes(),
        *ReplicationRoutes(node.catalog, node.replicator).routes(),
        *DatabaseUpdatesRoutes(node.peers, node.db_updates).routes(),
        # The cluster.
        *rebalance_routes.routes(),
        *ReshardRoutes(node.catalog, node.rebalancer).routes(),
        *VerifyRoutes(node.peers).routes(),
        *QueryRoutes(node.queries).routes(),
        *OrphanRoutes(node.orphans).routes(),
        *DeletedRoutes(node.deleted).routes(),
        *DiskRoutes(node.disk_use).routes(),
        *HoldRoutes(node.readers).routes(),
        *RingRoutes(node.peers, node.catalog).routes(),
        # Databases.
        *database_routes.routes(),
        *SecurityRoutes(node.databases).routes(),
        *RetentionRoutes(node.databases).routes(),
        *listing_routes.routes(),
        *ChangesRoutes(
            node.peers, node.catalog, node.databases, node.feeds, node.times, filters, reads, members
        ).routes(),
        *TimeSeqRoutes(node.times).routes(),
        # Documents.
        *DocumentRoutes(node.writer, node.batches, node.attachments, multipart, reads, writes).routes(),
        *AttachmentRoutes(node.writer, node.attachments, multipart, reads, writes).routes(),
        *MergeRoutes(node.writer, node.turns, node.attachments, reads, writes).routes(),
        *BulkRoutes(node.writer, multipart, reads).routes(),
        *BulkDocsRoutes(node.writer, node.attachments, writes).routes(),
        # Design documents.
        *view_routes.routes(),
        *TrialRoutes(node.js).routes(),
        *NouveauRoutes(node.search, node.upkeep, search_answers).routes(),
        *ClouseauRoutes(node.search, node.upkeep, search_answers).routes(),
        *MangoRoutes(node.mango, node.aggregator, reads).routes(),
        *ShowRoutes(node.writer, node.js, reads, writes, functions).routes(),
        *ListRoutes(node.js, listing_routes, view_routes, functions).routes(),
        *RewriteRoutes(node.js, functions).routes(),
    ]
