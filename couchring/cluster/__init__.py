"""The catalog, the peer channel and liveness."""
