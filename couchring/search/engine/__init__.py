"""Everything that touches tantivy's files. It runs in worker processes, which keep only caches."""
