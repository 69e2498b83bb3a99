"""Settings and limits of replication jobs."""

from couchring.config.setting import Setting, boolean, integer, number, words

CLUSTER_HEADER = "x-couchring-cluster"
"""On `GET /{db}`, the cluster's id. By this a job knows a source of its own cluster under any address."""
DATABASE_HEADER = "x-couchring-database-id"
"""On `GET /{db}`. By this a backup tells the database from an earlier one of its name."""

BATCH_BYTES = 4 << 20
"""The most document text that one worker holds. A larger batch is split, and a larger document streamed."""

INLINE_ATTACHMENT_BYTES = 128 << 10
"""Attachments of one revision up to this size travel in a batch, as base64. Larger ones are streamed."""

LISTING_BYTES = 64 << 20
"""The longest answer that is read whole: a page of changes, a revision diff, a design document."""

STORED_BYTES_PER_SECOND = 1 << 20
"""A target answers an upload only once its copies have it. It gets extra time for that, at this rate."""

MAX_STREAMS = 8
"""Documents that one job streams at once. httpx gets slower, not faster, with more in flight."""

MAX_WORKERS = 32
MAX_BATCH_SIZE = 10_000
"""Whoever may start a job chooses its workers and batch size. Higher values count as these."""

CHECKPOINT_SESSIONS = 50
"""Entries in a checkpoint's history, as in CouchDB."""

FIRST_RETRY_SECONDS = 0.25
LONGEST_RETRY_SECONDS = 60.0
"""The pause before a failed request is sent again doubles from the first to the longest."""

LONGEST_RETRY_AFTER_SECONDS = 3600.0
"""A `Retry-After` that asks for more counts as this."""

MAX_LOGIN_FAILURES = 3
LOCKOUT_SECONDS = 305.0
"""A node lets a login fail this often in this time. CouchDB locks a user out at 5 failures in 300 seconds."""

LOGIN_TURN_SECONDS = 2.0
"""How long a job that starts waits to see whether another job's try of the same login succeeds."""

PARTING_CHECKPOINT_SECONDS = 2.0
"""How long a job that is told to stop may take to record how far it got."""

MAX_ORDERS = 10_000
"""Continuous jobs started through `_replicate`, and as many cancelled ones. Every node has them in memory."""

MAX_ORDER_BYTES = 256 << 20
"""Of all those jobs once parsed, which is mostly their `doc_ids` and selectors."""

MAX_USER_ORDERS = 200
MAX_USER_ORDER_BYTES = 64 << 20
"""The same for one user who is no admin. One-shot jobs are counted apart, on the node that runs them."""

CANCELLATION_SECONDS = 7 * 86_400
"""How long nodes remember that such a job was cancelled, to tell a node that was cut off."""

WORKER_PROCESSES = Setting(
    "replicator", "worker_processes", 4, integer(1), "Batches that a job copies at the same time."
)
WORKER_BATCH_SIZE = Setting("replicator", "worker_batch_size", 500, integer(1), "Changes in one batch.")
HTTP_CONNECTIONS = Setting(
    "replicator", "http_connections", 20, integer(1), "Connections from a job to each of its databases."
)
CONNECTION_TIMEOUT = Setting(
    "replicator", "connection_timeout", 30_000, integer(1), "Milliseconds of silence that fail a request."
)
RETRIES_PER_REQUEST = Setting(
    "replicator", "retries_per_request", 5, integer(), "Times a failed request is sent again."
)
CHECKPOINT_INTERVAL = Setting(
    "replicator", "checkpoint_interval", 30_000, integer(1), "Milliseconds between checkpoints."
)
USE_CHECKPOINTS = Setting(
    "replicator", "use_checkpoints", True, boolean, "Record progress in the source and the target."
)
USE_BULK_GET = Setting("replicator", "use_bulk_get", True, boolean, "Read revisions with `_bulk_get`.")
MISSING_DOC_RETRY = Setting(
    "replicator",
    "missing_doc_retry_msec",
    2000,
    integer(),
    "Milliseconds before a revision that the source announced, but could not find, is asked for again.",
)
ENDPOINT_PROTOCOLS: Setting[tuple[str, ...]] = Setting(
    "replicator", "valid_endpoint_protocols", ("http", "https"), words, "Schemes of a source or a target."
)
PROXY_PROTOCOLS: Setting[tuple[str, ...]] = Setting(
    "replicator", "valid_proxy_protocols", ("http", "https"), words, "Schemes of a proxy."
)
VERIFY_CERTIFICATES = Setting(
    "replicator", "verify_ssl_certificates", False, boolean, "Check the certificate of an HTTPS server."
)
TRUSTED_CERTIFICATES = Setting(
    "replicator",
    "ssl_trusted_certificates_file",
    "",
    str,
    "PEM file of the authorities to trust; by default the system's.",
)
CERT_FILE = Setting("replicator", "cert_file", "", str, "Client certificate to show to HTTPS servers.")
KEY_FILE = Setting("replicator", "key_file", "", str, "Private key of that certificate.")
KEY_PASSWORD = Setting("replicator", "password", "", str, "Password of that key.")

MAX_JOBS = Setting(
    "replicator",
    "max_jobs",
    500,
    integer(1),
    "Jobs that run at once on a node. The rest wait.",
    is_budget=True,
)
INTERVAL = Setting(
    "replicator",
    "interval",
    60_000,
    integer(10),
    "Milliseconds between turns for waiting jobs, and between looks for a changed filter function.",
)
MAX_CHURN = Setting(
    "replicator",
    "max_churn",
    20,
    integer(),
    "Continuous jobs that give way to waiting ones in one turn.",
    is_budget=True,
)
MAX_HISTORY = Setting("replicator", "max_history", 20, integer(1), "Events kept for each job.")
MIN_BACKOFF = Setting(
    "replicator", "min_backoff_penalty_sec", 5.0, number, "Seconds before a job that crashed starts again."
)
MAX_BACKOFF = Setting(
    "replicator", "max_backoff_penalty_sec", 3600.0, number, "That pause doubles with each crash, up to this."
)
HEALTH_THRESHOLD = Setting(
    "replicator",
    "health_threshold",
    120.0,
    number,
    "Seconds of running after which past crashes are forgiven.",
)
UPDATE_DOCS = Setting(
    "replicator",
    "update_docs",
    False,
    boolean,
    "Also write `triggered` and `error` to replication documents.",
)
