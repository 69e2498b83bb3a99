"""A node of several processes: the supervisor, and a worker's side of it."""
