"""Moving whole databases over HTTP: to and from files, and from another server."""
