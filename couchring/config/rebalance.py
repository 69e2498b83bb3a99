"""Settings and limits of moving, splitting and merging shards."""

from couchring.config.setting import Setting, boolean, integer, number

SMALL_SHARD_BYTES = 16 << 20
"""Below this, a shard's cost is that it exists, so the planner takes all such shards to be of one size."""

SHARDS_PER_SHARE = 4
"""A shard is too large to spread when fewer than this many make up a node's share of the cluster's bytes."""

MAX_SKEW = 8
"""A range this many times denser than its database is not split."""

LEASE_SECONDS = 3
"""How long the jobs of an owner that has died wait for another."""

KEPT_JOBS = 50
"""Finished jobs that stay listed, at the least; twice as many at the most."""

LISTED_CHANGES = 1000
"""Changes that a preview of the plan spells out. Its totals count them all."""

MAX_REASON = 1000
"""Characters in an operator's reason for a pause, which every node keeps."""

AUTO = Setting("rebalance", "auto", True, boolean, "Rebalance when nodes come and go, and as shards grow.")
DELAY = Setting(
    "rebalance", "delay", 3.0, number, "Seconds that membership must stay the same before rebalancing starts."
)
MIN_SPLIT_BYTES = Setting(
    "rebalance", "min_split_bytes", 256 << 20, integer(1), "A smaller shard is not split just to spread it."
)
MAX_SHARD_BYTES = Setting("rebalance", "max_shard_bytes", 16 << 30, integer(1), "A larger shard is split.")
MAX_JOBS = Setting("rebalance", "max_jobs", 8, integer(1, 1000), "Jobs that copy data at one time.")
BYTES_PER_SECOND = Setting(
    "rebalance",
    "max_bytes_per_second",
    0,
    integer(),
    "A cap on the bytes that one node takes in for jobs; 0 for none.",
    is_budget=True,
)
DOCUMENTS_PER_SECOND = Setting(
    "rebalance",
    "max_documents_per_second",
    0,
    integer(),
    "A cap on the documents that one node takes in for jobs; 0 for none.",
    is_budget=True,
)
STEP_DELAY = Setting("rebalance", "step_delay", 0.0, number, "Seconds that a job rests before each step.")
PATIENCE = Setting(
    "rebalance", "patience", 60.0, number, "Seconds that a job waits for a node before it rolls back."
)
REPLACE_AFTER = Setting(
    "rebalance", "replace_after", 3600.0, number, "Seconds down after which a node is replaced; 0 for never."
)
MAX_SPLIT_JOBS = Setting(
    "reshard", "max_jobs", 48, integer(), "Jobs made through `/_reshard` that may exist, finished or not."
)
REQUIRE_NODE = Setting("reshard", "require_node_param", False, boolean, "A split job must name a `node`.")
REQUIRE_RANGE = Setting("reshard", "require_range_param", False, boolean, "A split job must name a `range`.")
