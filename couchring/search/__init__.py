"""The kind of index for full-text search, on one copy. `engine/` is the part that runs in workers."""
