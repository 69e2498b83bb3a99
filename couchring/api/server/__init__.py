"""Routes about the server as a whole, and about its nodes."""
