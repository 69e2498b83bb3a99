"""Routes about a database as a whole: its settings, listings and changes."""
