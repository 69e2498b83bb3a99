"""Runs `couchring` on a disk that is slow, behind a cache that is small.

    python slow_disk.py SECONDS CACHE_BYTES LOG serve ...

It wraps plyvel, so the product's code is as it ships. A read of a key that is not in the cache sleeps, and
adds a letter to the log: `L` on the event loop, `T` in a thread. A scan gets a block of keys for each.
"""

import os
import runpy
import sys
import threading
import time
from collections import OrderedDict
from importlib import import_module

BLOCK_BYTES = 4096


class Device:
    def __init__(self, seconds: float, cache_bytes: int, log: str) -> None:
        self._seconds, self._room = seconds, cache_bytes
        self._log = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        self._cached: OrderedDict[bytes, int] = OrderedDict()
        self._lock = threading.Lock()

    def read(self, key: bytes, size: int) -> bool:
        """True if it had to wait."""
        if missed := key not in self._cached:
            os.write(self._log, b"L" if threading.current_thread() is threading.main_thread() else b"T")
            time.sleep(self._seconds)
        self.keep(key, size)
        return missed

    def keep(self, key: bytes, size: int) -> None:
        with self._lock:
            self._room += self._cached.pop(key, 0) - size
            self._cached[key] = size
            while self._room < 0:
                self._room += self._cached.popitem(last=False)[1]


class Wrapper:
    def __init__(self, real, device: Device) -> None:
        self._real, self._device = real, device

    def __getattr__(self, name: str):
        return getattr(self._real, name)


class SlowReader(Wrapper):
    """A database or a snapshot."""

    def __enter__(self):
        return self

    def __exit__(self, *_) -> None:
        self._real.close()

    def get(self, key: bytes, **options):
        # The Bloom filters, which are in memory, answer for a key that is absent.
        if (value := self._real.get(key, **options)) is not None:
            self._device.read(key, len(key) + len(value))
        return value

    def iterator(self, **options):
        return SlowIterator(self._real.iterator(**options), self._device)

    def snapshot(self):
        return SlowReader(self._real.snapshot(), self._device)

    def write_batch(self, **options):
        return CachedBatch(self._real.write_batch(**options), self._device)


class SlowIterator(Wrapper):
    _left_of_block = 0

    def __iter__(self):
        return self

    def __next__(self):
        item = next(self._real)
        key, value = item if isinstance(item, tuple) else (item, b"")
        size = len(key) + len(value)
        if self._left_of_block > 0:
            self._device.keep(key, size)
        elif self._device.read(key, size):
            self._left_of_block = BLOCK_BYTES
        self._left_of_block -= size
        return item


class CachedBatch(Wrapper):
    def put(self, key: bytes, value: bytes) -> None:
        self._device.keep(key, len(key) + len(value))
        self._real.put(key, value)


def main() -> None:
    seconds, cache_bytes, log = sys.argv[1:4]
    del sys.argv[1:4]
    device = Device(float(seconds), int(cache_bytes), log)
    plyvel = import_module("plyvel" if sys.version_info < (3, 12) else "plyvel_next")
    real = plyvel.DB
    plyvel.DB = lambda *arguments, **options: SlowReader(real(*arguments, **options), device)
    runpy.run_module("couchring", run_name="__main__")


if __name__ == "__main__":
    main()
