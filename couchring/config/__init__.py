"""Settings and limits: one module per area declares them, and `Config` holds their values."""
