"""What the workers of one node do to act as one."""
