"""CouchDB replication jobs."""
