"""Runs `couchring` on a disk that is slow, behind a cache that is small.

    python slow_disk.py SECONDS CACHE_BYTES CLOCK LOG serve ...

It wraps plyvel, so the product's code is as it ships. A read of a key that is not in the cache sleeps, and
adds a letter to the log: `L` on the event loop, `T` in a thread. A scan gets a block of keys for each.
The letter is in lower case for a small record that is no document, such as those that timers read.

With a CLOCK of `disk` in place of `wall`, a database stays cold for so much of the disk's time. On a busy
machine, it would otherwise be warm again between any two requests.
"""

import os
import runpy
import sys
import threading
import time
from collections import OrderedDict
from functools import partialmethod
from importlib import import_module

from couchring.storage import keys

BLOCK_BYTES = 4096
SMALL_BYTES = 1024
_KIND_AT = len(keys.DATA + keys.copy_prefix(bytes(keys.DATABASE_KEY_BYTES), 0))


def is_document(key: bytes) -> bool:
    return key.startswith(keys.DATA) and key.startswith(keys.DOCUMENT, _KIND_AT)


class Device:
    def __init__(self, seconds: float, cache_bytes: int, log: str) -> None:
        self._seconds, self._room = seconds, cache_bytes
        self._log = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        self._cached: OrderedDict[bytes, int] = OrderedDict()
        self._lock = threading.Lock()
        self.busy_seconds = 0.0

    def read(self, key: bytes, size: int) -> bool:
        """True if it had to wait."""
        if missed := key not in self._cached:
            letter = b"L" if threading.current_thread() is threading.main_thread() else b"T"
            os.write(self._log, letter if size >= SMALL_BYTES or is_document(key) else letter.lower())
            time.sleep(self._seconds)
            self.busy_seconds += self._seconds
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
    seconds, cache_bytes, clock, log = sys.argv[1:5]
    del sys.argv[1:5]
    device = Device(float(seconds), int(cache_bytes), log)
    plyvel = import_module("plyvel" if sys.version_info < (3, 12) else "plyvel_next")
    real = plyvel.DB
    plyvel.DB = lambda *arguments, **options: SlowReader(real(*arguments, **options), device)
    if clock == "disk":
        reads = import_module("couchring.storage.cold_reads").ColdReads
        reads.__init__ = partialmethod(reads.__init__, now=lambda: device.busy_seconds)
    runpy.run_module("couchring", run_name="__main__")


if __name__ == "__main__":
    main()
