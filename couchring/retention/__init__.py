"""Documents that expire, and tombstones that go away."""
