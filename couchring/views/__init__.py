"""Map and reduce views, on the copies of one node."""
