"""What a node and the cluster say of themselves: status, statistics and metrics."""
