"""From nodes and shard maps to the changes that the cluster needs. No I/O."""
