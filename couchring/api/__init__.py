"""The HTTP API. A handler parses a request, calls one thing, and renders the answer."""
