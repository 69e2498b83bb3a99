"""LevelDB and the on-disk format."""
