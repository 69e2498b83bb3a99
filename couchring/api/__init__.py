"""HTTP in, HTTP out: one module per resource, and no database logic."""
