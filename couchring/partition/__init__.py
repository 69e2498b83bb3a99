"""The hash ring, shard maps and placement. No I/O."""
