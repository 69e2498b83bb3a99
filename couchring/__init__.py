"""A CouchDB-compatible clustered document database."""

__version__ = "0.2.0"

COUCHDB_VERSION = "3.5.0"
"""The CouchDB release whose API this server speaks."""
