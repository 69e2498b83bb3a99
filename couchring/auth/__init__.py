"""Users and access."""
