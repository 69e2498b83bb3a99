"""The clock, randomness and network that a simulation replaces; background tasks and their pace."""
