"""Loopback ports that stay free while the process that will use them is starting, or is down."""

import atexit
import random
import socket

# Below the ports that the kernel gives to outgoing connections, and clear of the local cluster's.
_PORTS = range(16100, 25000)


def free_port(count: int = 1) -> int:
    """The first of `count` ports in a row. They are this test run's until it ends."""
    for first in random.SystemRandom().sample(_PORTS, 500):
        if all(_claim(port) for port in range(first, first + count)):
            return first
    raise AssertionError("no free port on loopback")


def _claim(port: int) -> bool:
    # The UDP port of the same number is the lock between test runs on one machine.
    lock = socket.socket(type=socket.SOCK_DGRAM)
    try:
        lock.bind(("127.0.0.1", port))
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        lock.close()
        return False
    atexit.register(lock.close)
    return True
