"""A whole cluster of real nodes in one process, on a virtual clock. See docs/guarantees.md."""
