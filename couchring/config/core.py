"""Settings and limits of documents, databases and the cluster."""

from couchring.config.auth import header_text
from couchring.config.setting import Setting, boolean, integer, number, one_of, words

MAX_Q = 256
"""Shards in a database. At this count a sequence token is about 4 KB, which fits every proxy's URL limit."""

MAX_N = 9
"""Copies of a shard. Every copy syncs with every other, so the work grows with the square."""

MAX_WORKERS = 64
"""Of one node. A drain changes the records of all of them in one transaction of etcd."""

MAX_DATABASE_NAME = 238
"""Characters, as in CouchDB, so that any database here can be replicated there."""

MAX_NESTING = 400
"""Levels of arrays and objects in a JSON text, well inside Python's recursion limit."""

MAX_NUMBER_DIGITS = 600
"""Digits in an integer. Converting longer ones takes quadratic time."""

MAX_QUERY_BYTES = 32 << 20
"""A JSON body that is not documents, such as a list of keys. It is parsed in one go, on the event loop."""

MAX_QUERY_VALUES = 1_000_000
"""Values in such a body, which take about a tenth of a second to parse."""

MAX_QUERIES = 100_000
"""In one request to `/queries`. All are checked, and held, before the first is answered."""

MAX_KEY_BYTES = 256 << 10
"""The JSON of one key in a view query. It is collated in one go, on the event loop."""

MAX_FEED_IDS = 100_000
"""In a feed's `doc_ids`, which go to every lead with every page."""

MAX_HISTORY = 100_000
"""The newest ids of a `_revisions` that are read. A database keeps a thousand unless told otherwise."""

MAX_ATTACHMENTS = 50_000
"""In one revision, which is parsed, stored and shown in one go."""

MAX_BULK_DOCS = 1_000_000
"""In one `_bulk_docs`. Each takes about a kilobyte until the request is answered."""

PAGE_ROWS = 1000
PAGE_BYTES = 1 << 20
"""The most that one step of a scan reads, sends or holds, so that it blocks the loop for milliseconds."""

ATTACHMENT_CHUNK_BYTES = 256 << 10
"""Part of the on-disk format: every chunk of an attachment but the last has this size."""

HEARTBEAT_SECONDS = 0.2
SILENCE_SECONDS = 1.4
"""A peer that has sent nothing for this long is down. With one heartbeat, it stays under two seconds."""

QUIET_HEARTBEAT_SECONDS = 3.0
QUIET_SILENCE_SECONDS = QUIET_HEARTBEAT_SECONDS + SILENCE_SECONDS
"""The same between workers of different numbers, while neither waits for the other."""

MAX_FRAME_BYTES = 1 << 30
"""One message between nodes. Requests are cut into pages, so only a single huge document comes near."""

MAX_UNANSWERED_BYTES = 32 << 20
"""Writes sent to a peer and not yet acknowledged. Past this, a slow copy slows its lead."""

HEDGE_SECONDS = 0.1
"""How long a read waits for the copies it asked first before it asks the rest."""

SYNC_SECONDS = 0.5
"""How often a node tells its peers which of its copies have changed."""

REROUTE_SECONDS = 10.0
"""How long a request goes on looking for a lead while nodes disagree about who that is."""

FORCE_LEAD_SECONDS = 0.5
"""After so long, a coordinator makes the copy that it can reach lead, even if that sees a better one."""

QUORUM_WORDS = ("one", "quorum", "all", "local_quorum")


def _quorum(text: str) -> str:
    if text not in QUORUM_WORDS and not (text.isascii() and text.isdigit() and 0 < len(text) < 4):
        raise ValueError("a number or one of " + ", ".join(QUORUM_WORDS))
    return text


Q = Setting(
    "cluster",
    "q",
    2,
    integer(1, MAX_Q),
    "Shards in a new database. Unset, it is at least the most workers that a node has.",
)
N = Setting("cluster", "n", 3, integer(1, MAX_N), "Copies of each shard of a new database.")
R = Setting("cluster", "r", "quorum", _quorum, "Copies that a read waits for.")
W = Setting("cluster", "w", "quorum", _quorum, "Copies that a write waits for.")
MIN_NODES = Setting(
    "cluster", "min_nodes", 1, integer(1), "Databases cannot be created until this many nodes have joined."
)
REQUEST_TIMEOUT = Setting(
    "cluster", "request_timeout", 60.0, number, "Seconds that a request waits for a live but slow copy."
)

AUDIT_HOURS = Setting(
    "cluster",
    "digest_check_hours",
    24.0,
    number,
    "How often a node compares its copies with the others; 0 for never.",
)

PEER_CERT_FILE = Setting(
    "peer_tls",
    "cert_file",
    "",
    str,
    "This node's certificate, in PEM. Setting it turns on TLS between nodes.",
)
PEER_KEY_FILE = Setting("peer_tls", "key_file", "", str, "Its private key, if that is in another file.")
PEER_CA_FILE = Setting(
    "peer_tls", "cacert_file", "", str, "The authority that signs every node's certificate."
)
ETCD_CA_FILE = Setting("etcd", "cacert_file", "", str, "The authority that signs etcd's certificate.")
ETCD_CERT_FILE = Setting("etcd", "cert_file", "", str, "A client certificate for etcd.")
ETCD_KEY_FILE = Setting("etcd", "key_file", "", str, "Its private key, if that is in another file.")

MAX_DOCUMENT_SIZE = Setting(
    "couchdb", "max_document_size", 8_000_000, integer(1), "Bytes of JSON in a document, attachments aside."
)
MAX_DOCUMENT_REVISIONS = Setting(
    "couchdb",
    "max_document_revisions",
    250_000,
    integer(1),
    "Revisions in all branches of a document, past which replication may only extend its leaves by one.",
)
MAX_CONFLICTS_SIZE = Setting(
    "couchdb",
    "max_conflicts_size",
    64_000_000,
    integer(1),
    "Bytes of JSON in all leaves of a document together. 8 times `max_document_size` is always allowed.",
)
MAX_ATTACHMENT_SIZE = Setting(
    "couchdb", "max_attachment_size", 1 << 30, integer(1), "Bytes in one attachment."
)
MAX_DOCUMENT_ID_LENGTH = Setting(
    "couchdb", "max_document_id_length", 7168, integer(1), "Bytes in a document id."
)
MAX_PARTITION_SIZE = Setting(
    "couchdb", "max_partition_size", 10 << 30, integer(), "Bytes in one partition; 0 for no limit."
)
MAINTENANCE_MODE = Setting(
    "couchdb",
    "maintenance_mode",
    "false",
    one_of("false", "true", "nolb"),
    "Anything but `false` makes `/_up` answer 404, so that a balancer passes over the node.",
)
MAX_REQUEST_SIZE = Setting(
    "chttpd",
    "max_http_request_size",
    1 << 32,
    integer(1),
    "Bytes in a request body, after decompression.",
    also_in=("httpd",),
)
MAX_JSON_REQUEST_SIZE = Setting(
    "chttpd",
    "max_json_request_size",
    256 << 20,
    integer(1),
    "Bytes in a request body that is held in memory.",
)
MAX_BUFFERED_BYTES = Setting(
    "chttpd",
    "max_buffered_bytes",
    512 << 20,
    integer(1),
    "Bytes held for all requests at once: bodies, parsed JSON and answers. Past it, large ones get 503.",
    is_budget=True,
)
MAX_CONNECTIONS = Setting(
    "chttpd",
    "max_connections",
    20_000,
    integer(1),
    "Open connections. Past it, the longest silent one is closed; if none is silent, 503.",
    is_budget=True,
)
MAX_ACTIVE_REQUESTS = Setting(
    "chttpd",
    "max_active_requests",
    2000,
    integer(1),
    "Requests that await the start of an answer. Past it, the users who have the most get 503.",
    is_budget=True,
)
STALL_SECONDS = Setting(
    "chttpd",
    "stall_seconds",
    120.0,
    number,
    "A client that stops in mid-request for so long is disconnected, as is one that stops reading "
    "while memory is short.",
)
SHUTDOWN_GRACE = Setting(
    "chttpd",
    "shutdown_grace",
    2.0,
    number,
    "Seconds for which a stopping member goes on serving, with `/_up` at 404, so that a balancer can notice.",
)
ALLOW_JSONP = Setting("chttpd", "allow_jsonp", False, boolean, "Honour `?callback=`.", also_in=("httpd",))
PLUS_IS_SPACE = Setting("chttpd", "decode_plus_to_space", True, boolean, "A `+` in a path is a space.")
FORWARDED_HOST_HEADER = Setting(
    "chttpd",
    "x_forwarded_host",
    "X-Forwarded-Host",
    str,
    "The header in which a proxy gives the host for `Location`.",
    also_in=("httpd",),
)
CHANGES_TIMEOUT = Setting(
    "chttpd",
    "changes_timeout",
    60_000,
    integer(),
    "Milliseconds that a feed without a heartbeat waits.",
    also_in=("httpd",),
)
MAX_DBS_INFO = Setting(
    "chttpd", "max_db_number_for_dbs_info_req", 100, integer(1), "Keys in a `POST /_dbs_info`."
)
COMPRESSIBLE_TYPES: Setting[tuple[str, ...]] = Setting(
    "attachments",
    "compressible_types",
    ("text/*", "application/javascript", "application/json", "application/xml"),
    words,
    "Attachment types that are stored gzipped.",
)
COMPRESSION_LEVEL = Setting(
    "attachments", "compression_level", 8, integer(0, 9), "Gzip level for those types; 0 turns it off."
)
ATTACHMENT_CSP_ENABLE = Setting(
    "csp", "attachments_enable", True, boolean, "Serve attachments with a Content-Security-Policy."
)
ATTACHMENT_CSP = Setting("csp", "attachments_header_value", "sandbox", header_text, "That policy.")
UUID_ALGORITHM = Setting(
    "uuids",
    "algorithm",
    "sequential",
    one_of("sequential", "random", "utc_random", "utc_id", "uuid_v4", "uuid_v7"),
    "How the server makes ids: also `random`, `utc_random`, `utc_id`, `uuid_v4` or `uuid_v7`.",
)
UUID_FORMAT = Setting(
    "uuids",
    "format",
    "base_16",
    one_of("base_16", "base_36", "rfc9562"),
    "How `uuid_v4` and `uuid_v7` are written: also `base_36`, or `rfc9562` with its hyphens.",
)
UUID_SUFFIX = Setting("uuids", "utc_id_suffix", "", str, "The suffix of `utc_id` ids.")
MAX_UUIDS = Setting("uuids", "max_count", 1000, integer(1), "Ids in one `/_uuids` request.")
MAX_PURGE_IDS = Setting(
    "purge", "max_document_id_number", 0, integer(), "Documents in one purge; 0 for no limit."
)
MAX_PURGE_REVS = Setting("purge", "max_revisions_number", 1000, integer(1), "Revisions in one purge.")
AUTO_COMPACT_RATIO = Setting(
    "compaction",
    "stale_ratio",
    0.5,
    number,
    "A database is compacted when old revisions take this much for each byte of current ones; 0 for never.",
)
AUTO_COMPACT_BYTES = Setting(
    "compaction", "min_stale_bytes", 1 << 20, integer(), "Old revisions of a copy are kept up to this size."
)
AUTO_COMPACT_SECONDS = Setting(
    "compaction", "check_seconds", 60.0, number, "How often a node looks at the databases written to."
)
