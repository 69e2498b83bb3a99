"""Settings and limits of view indexes."""

from couchring.config.setting import Setting, integer

BLOCK_ENTRIES = 32
BLOCK_BYTES = 16 << 10
"""The most in one block of an index. A write redoes a whole block, and a query adds up about half of one."""

BLOCK_CACHE_BYTES = 64 << 20
"""Memory for decoded blocks, over all the indexes of a node."""

MAP_DOCUMENTS = 250
"""One batch for a worker, or `PAGE_BYTES`. Reading it holds the event loop for two or three milliseconds."""

MAPPED_BYTES = 2 << 20
"""Memory in a batch's rows at which they are recorded, before more of its documents are mapped."""

REPLACED_BYTES = 256 << 10
"""The same, of the keys of the old rows that one write removes."""

INLINE_MAP_BYTES = 2 << 10
"""This little JSON becomes rows on the event loop, sooner than a worker would answer."""

FOLD_ROWS = 1000
"""Rows that go into a tree in one write, unless fewer make `PAGE_BYTES`."""

BLOCKS_AT_ONCE = 32
"""Blocks rewritten or reduced before the event loop gets a turn."""

OPEN_INDEXES = 8192
"""Indexes whose state stays in memory."""

WARM_SECONDS = 2.0
"""How long changes gather before they are indexed in the background. A row costs less in a larger batch."""

WARM_DATABASES = 4
"""Databases that are indexed in the background at once."""

SWEEP_COPIES = 12
"""Copies that a node looks at in each of those pauses after it starts. In a cluster that is 1% of a core."""

RETRY_SECONDS = 60.0
"""How long the background leaves an index alone after its update failed. A query tries at once."""

RECLAIM_BYTES = 1 << 20
"""The space of a smaller index that is removed is left to LevelDB's own compaction."""

SEEKS_PER_SCAN = 1000
"""Each of a query's `keys` is a seek in every shard. Keys for this many seeks go to the nodes at once."""

PAGE_GROUPS = 250
"""Groups that a node reduces for one page. A group costs about ten times what a row does."""

MAX_RANK = 100
"""The greatest N in `_top_N` and `_bottom_N`, as in CouchDB."""

MAX_VIEWS = 2**16 - 1
"""Views in a design document. A view's number takes two bytes of its rows' keys."""

QUERY_LIMIT = Setting(
    "query_server_config", "query_limit", 2**63 - 1, integer(1), "Rows in the answer to a view query."
)
PARTITION_QUERY_LIMIT = Setting(
    "query_server_config", "partition_query_limit", 2**63 - 1, integer(1), "The same, within one partition."
)

MAX_TRIAL_DOCUMENTS = 100
"""In one request to `_view_trial`."""
MAX_TRIAL_BYTES = 256 * 1024
"""Of what a trial emits and logs. Its rows are parsed and reduced on the event loop, in one go."""
