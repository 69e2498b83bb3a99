"""Routes that show or change where shards are."""
