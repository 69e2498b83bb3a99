"""Settings and limits of full-text search."""

from couchring.config.setting import Setting, integer

MAX_QUERY_CHARACTERS = 1 << 18
MAX_ANALYZED_CHARACTERS = 1 << 18
"""A text to try an analyzer on, and its stop words. Anyone may send one, and it takes 100 times its size."""
MAX_CLAUSES = 4096
"""Terms, phrases and ranges in one query, and also the words in them."""
MAX_PATTERNS = 256
"""Wildcards, regular expressions and fuzzy terms in one query. Each walks the terms of its field."""
MAX_QUERY_DEPTH = 32
MAX_RANGE_WORDS = 100_000
"""Distinct words of one copy that a range over analyzed text may stand for."""
MAX_SORTS = 16
MAX_FACETS = 256
"""Fields to count, and also labelled ranges, in one query."""
MAX_COUNTED_VALUES = 100_000
"""Distinct values that a node counts for one query."""

INLINE_QUERY_CHARACTERS = 500
"""A query this short is parsed on the event loop, sooner than a worker would answer."""
QUERY_CPU_SECONDS = 30
"""Processor time for one call to a query worker."""
QUEUE_SECONDS = 60.0
"""How long a query waits for a worker."""
BATCH_QUERIES = 16
BATCH_SECONDS = 0.05
"""Queries that go to a worker together, and the time after which it starts no more of them."""

RUN_HITS = 10_000
RUN_BYTES = 4 << 20
"""Hits that a lead ranks at once and keeps for the next pages. Ranking costs about the same for few."""

COMMIT_BYTES = 1 << 20
"""Fields, as JSON, that go into an index in one commit. A commit syncs files, so it should not be small."""
COMMIT_DOCUMENTS = 20_000
"""Or the changes of this many documents, so that a build with few fields still saves its progress."""

OPEN_SEARCHERS = 256
SEARCHER_SECONDS = 30
"""Indexes that a query worker keeps mapped into memory, and for how long."""

SORT_BYTES = 1024
TEXT_SORT_BYTES = 128
"""The start of a string, and of analyzed text, that decides its place in an order."""

LIMIT = Setting("dreyfus", "limit", 25, integer(), "Hits of a `_search` that names no `limit`.")
MAX_LIMIT = Setting("dreyfus", "max_limit", 200, integer(), "The greatest `limit` of a `_search`.")
PARTITION_LIMIT = Setting(
    "dreyfus", "limit_partitions", 2000, integer(), "Hits with no `limit` in a partitioned database."
)
MAX_PARTITION_LIMIT = Setting(
    "dreyfus", "max_limit_partitions", 2000, integer(), "The greatest `limit` in a partitioned database."
)
MAX_GROUP_LIMIT = Setting("dreyfus", "max_group_limit", 200, integer(1), "The greatest `group_limit`.")
TIMEOUT = Setting(
    "fabric",
    "search_timeout",
    2**31 - 1,
    integer(0, 2**31 - 1),
    "Milliseconds that a search waits for its first hits. The build of its index goes on.",
)
