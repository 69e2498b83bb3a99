"""Settings and limits of design functions and the processes that run them."""

from couchring.config.setting import Setting, boolean, integer, number, one_of

BATCH_BYTES = 256 << 10
"""JSON that goes to a worker in one message, unless a single document is larger."""

IDLE_SECONDS = 60.0
"""A worker with nothing to do for this long is stopped. A new one takes some 50 ms to start."""

QUEUE_SECONDS = 30.0
"""How long a client's request waits for a free worker before it gets a 503."""

STALL_SECONDS = 60.0
"""How long a list keeps its worker while the client reads nothing."""

MAX_LISTS = 16
"""Lists that run at once. Each holds a worker for as long as its client reads."""

MAX_BODY_BYTES = 16 << 20
"""The body of a request that a design function is given, which it must hold in memory a few times over."""

MAX_FORM_FIELDS = 10_000
"""Fields in a form that is posted to a design function. They are decoded on the event loop."""

MAX_RESULT_NESTING = 800
"""Levels in what a worker answers: twice a document's, and within the stack of every version of Python."""

MAX_REWRITE_RULES = 5000
"""Rules in one design document. They are tried in turn on the event loop."""

TIMEOUT = Setting(
    "couchdb",
    "os_process_timeout",
    5000,
    integer(1, 86_400_000),
    "Milliseconds of processor time that one call of a design function may take.",
)
MEMORY_LIMIT = Setting(
    "quickjs",
    "memory_limit_bytes",
    64 << 20,
    integer(1 << 20, 1 << 31),
    "Bytes of memory that one design function may use in a worker.",
)
WORKERS = Setting(
    "quickjs",
    "workers",
    0,
    integer(0, 256),
    "Workers that one design document may keep busy; 0 for one per core, from 2 to 8. Read at start.",
)
MAX_EMITS = Setting(
    "query_server_config",
    "max_rows_per_document",
    100_000,
    integer(1),
    "Rows that one map function may emit for one document.",
)
REDUCE_LIMIT = Setting(
    "query_server_config",
    "reduce_limit",
    "true",
    one_of("true", "false", "log"),
    "Whether a large reduction must be smaller than its input.",
)
REDUCE_FREE_CHARACTERS = 4096
SUM_FREE_CHARACTERS = 4906
"""CouchDB 3.5 has these two, for a JavaScript reduction and for `_sum`. The setting below replaces both."""

REDUCE_THRESHOLD: Setting[int | None] = Setting(
    "query_server_config",
    "reduce_limit_threshold",
    None,
    integer(),
    "Characters that a reduction may have before `reduce_limit` applies to it. "
    f"Unset, it is {REDUCE_FREE_CHARACTERS}, and {SUM_FREE_CHARACTERS} for `_sum`.",
)
REDUCE_RATIO = Setting(
    "query_server_config",
    "reduce_limit_ratio",
    2.0,
    number,
    "How many times smaller than its input a reduction over that threshold must be.",
)
REVS_LIMIT = Setting(
    "query_server_config",
    "revs_limit",
    20,
    integer(1),
    "Revisions in the `_revisions` of a stored document that a design function is given.",
)
SCRUB_REQUEST = Setting(
    "chttpd", "scrub_json_request", True, boolean, "Hide credentials and cookies from design functions."
)
SECURE_REWRITES = Setting(
    "chttpd",
    "secure_rewrites",
    True,
    boolean,
    "Refuse rewrite rules that lead out of their database.",
    also_in=("httpd",),
)
REWRITE_LIMIT = Setting(
    "chttpd", "rewrite_limit", 100, integer(0, 100), "Rewrites of one request.", also_in=("httpd",)
)
CSP_ENABLE = Setting(
    "csp", "showlist_enable", True, boolean, "Send a Content-Security-Policy with design functions' output."
)
CSP_VALUE = Setting("csp", "showlist_header_value", "sandbox", str, "That policy.")
