"""Settings and limits of moving, splitting and merging shards."""

from couchring.config.setting import Setting, boolean, integer, number

SMALL_SHARD_BYTES = 16 << 20
"""Below this, a shard's cost is that it exists, so the planner takes all such shards to be of one size."""

SHARDS_PER_SHARE = 4
"""A shard is too large to spread when fewer than this many make up a node's share of the cluster's bytes."""

MAX_SKEW = 8
"""A range this many times denser than its database is not split."""

AUTO = Setting("rebalance", "auto", True, boolean, "Rebalance when nodes come and go, and as shards grow.")
DELAY = Setting(
    "rebalance", "delay", 3.0, number, "Seconds that membership must stay the same before rebalancing starts."
)
MIN_SPLIT_BYTES = Setting(
    "rebalance", "min_split_bytes", 256 << 20, integer(1), "A smaller shard is not split just to spread it."
)
MAX_SHARD_BYTES = Setting("rebalance", "max_shard_bytes", 16 << 30, integer(1), "A larger shard is split.")
