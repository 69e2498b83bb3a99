"""The files of the dashboard, and serving them."""
