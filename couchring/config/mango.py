"""Settings and limits of Mango queries."""

from couchring.config.setting import Setting, integer

MAX_REQUEST_BYTES = 1 << 20
"""Bytes in a query or an index definition. Every node that takes part parses it and makes its sort keys."""

MAX_SELECTOR_DEPTH = 64
"""Levels of objects in a selector. Each level costs a few stack frames to parse, plan and match."""

MAX_CONDITIONS = 5000
MAX_LISTED_VALUES = 20_000
MAX_FIELD_CHARACTERS = 500_000
"""In one selector, which is planned and compiled in one go on the event loop."""

MAX_FIELDS = 1000
"""Names in a query's `fields` or `sort`, or in an index."""

MAX_RANGES = 10_000
"""Key ranges in one scan. Past this, the planner narrows by fewer fields and the selector does the rest."""

MAX_ALTERNATIVES = 256
"""Combinations of `$or` branches that the planner keeps apart. Their count grows exponentially."""

PLANNING_SPANS = 60_000
"""Spans that the planner compares for one scan. Further conditions are left to the selector."""

FEW_CONDITIONS = 16
SELECTOR_SECONDS = 0.25
"""A selector with more conditions than that is timed, and gets this much processor time for one document."""

MAX_PATTERN_SIZE = 4096
"""Characters in a selector's `$regex` patterns. Compiling cannot be paused: these take up to 50 ms."""

REGEX_SECONDS = 0.05
"""Processor time that a selector's patterns get for one document. The event loop waits meanwhile."""

INLINE_REGEX_READS = 10_000_000
"""Characters that a search may read at worst, if it is to run in the node and not in a worker process."""

SLICE_BYTES = 512 << 10
SLICE_REGEX_SECONDS = 0.003
"""The work, in bytes under a simple selector, or the time in patterns, after which a scan gives way."""

MAX_PAGE_SLICES = 16
"""Slices after which a node answers, matches or none, so that a scan that nobody reads any more ends."""

QUORUM_BATCH = 100
"""Ids that a node sends at a time when the coordinator reads the documents itself."""

INDEX_EDIT_ATTEMPTS = 30
"""Tries to save a design document. One writer wins each round, so this many can race without an error."""

MAX_AGGREGATE_FIELDS = 64
"""Entries in an aggregate's `group_by` and `values` together."""

MAX_GROUPS = 10_000
MAX_GROUP_BYTES = 64 << 20
"""Of one aggregate. Every node that takes part holds them all in memory."""

DEFAULT_LIMIT = Setting("mango", "default_limit", 25, integer(), "Documents in an answer with no `limit`.")
SCAN_WARNING_THRESHOLD = Setting(
    "mango",
    "index_scan_warning_threshold",
    10,
    integer(),
    "Documents examined for each one returned, above which `_find` warns; 0 for never.",
)
