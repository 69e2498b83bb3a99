"""The HTTP server: listener, request, response and router. It knows no database."""
