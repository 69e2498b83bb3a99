"""The per-request coordinator: write, read and repair, scatter and merge, changes."""
