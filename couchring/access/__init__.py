"""Access by document: each member's own changes feed, and the check on `_access`."""
