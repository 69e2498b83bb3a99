"""Routes that use design documents: views, Mango, shows, lists and rewrites."""
