"""A pure planner, and the jobs that run a plan."""
