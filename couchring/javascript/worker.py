"""The program of a worker process. It imports little, to start quickly and stay small.

Each function of each database's design documents gets a QuickJS runtime of its own, which has no way to reach
files, the network or another runtime. The kernel ends the process when a call overruns or the node dies, so
neither depends on the interpreter noticing.
"""

import fcntl
import marshal
import os
import resource
import signal
import struct
import sys

HEADER = struct.Struct("!BQ")
"""Starts every frame: its kind, and the length of what follows."""

CALL, ROWS = 0, 1
"""Frames from the node."""

ANSWER, LAST_ANSWER, QUESTION, UNKNOWN_PROGRAM, OUT_OF_MEMORY, ERROR, TOO_LATE = range(7)
"""Frames to the node. After `LAST_ANSWER` and `OUT_OF_MEMORY` the process is to be replaced."""

TIME_SIGNAL = signal.SIGPROF
STACK_SIGNAL = signal.SIGSEGV

RUNTIME_FILES = (
    "builtins.js",
    "design.js",
    "failures.js",
    "limits.js",
    "nameless.js",
    "compile.js",
    "batches.js",
    "search.js",
    "formats.js",
    "render.js",
    "main.js",
)
CACHE_BYTES = 64 << 20
"""For the runtimes that a worker keeps between calls. A small function's takes a quarter of a megabyte."""
_MOST_COUNTED_BYTES = 8 << 20
"""What one runtime holds beyond this counts as growth of the process, and not as part of the cache."""
STACK_BYTES = 32 << 20
"""Enough to recurse 5,000 deep through a callback such as that of `forEach`.

The kernel enforces it, since a function could catch the error that QuickJS throws for its own limit.
"""
_QUICKJS_STACK_BYTES = STACK_BYTES + (4 << 20)
"""Beyond the kernel's limit by more than the largest frame, so that no frame reaches far past the stack."""
MAX_GROWTH_BYTES = 40 << 20
"""A process seldom gives memory back, so one that has grown this much, its cache aside, is replaced."""


class Channel:
    def __init__(self, descriptor: int) -> None:
        self._input = open(descriptor, "rb")  # noqa: SIM115
        self._output = open(descriptor, "wb", closefd=False)  # noqa: SIM115
        self._statm = os.open("/proc/self/statm", os.O_RDONLY) if sys.platform == "linux" else None
        self._ceiling = self._private_bytes() + MAX_GROWTH_BYTES

    def read(self) -> bytes:
        header = self._input.read(HEADER.size)
        if len(header) < HEADER.size:
            os._exit(0)
        return self._input.read(HEADER.unpack(header)[1])

    def write(self, kind: int, payload: bytes = b"") -> None:
        signal.setitimer(signal.ITIMER_PROF, 0)
        self._output.write(HEADER.pack(kind, len(payload)) + payload)
        self._output.flush()

    def answer(self, payload: bytes, cache_bytes: float = 0) -> None:
        self.write(LAST_ANSWER if self._private_bytes() - cache_bytes > self._ceiling else ANSWER, payload)

    def _private_bytes(self) -> int:
        if self._statm is None:
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        _, resident, shared, *_ = os.pread(self._statm, 128, 0).split()
        return (int(resident) - int(shared)) * resource.getpagesize()


class Interpreter:
    def __init__(self, channel: Channel) -> None:
        # Imported here, since the node and the workers that run Python need neither.
        import quickjs
        from cachetools import RRCache

        self._quickjs = quickjs
        self._channel = channel
        self._runtime = _runtime_source()
        # Every write calls a database's validation functions in the same order. Dropping the least recently
        # used would then miss on each call once they did not all fit, so a random one goes.
        self._functions: RRCache[bytes, tuple[quickjs.Context, quickjs.Object, int]] = RRCache(
            CACHE_BYTES, getsizeof=lambda kept: kept[2]
        )
        self._most_cached = 0.0
        self._seconds = 0.0

    def serve(self) -> None:
        # A second line of defence, should QuickJS have a flaw: no new files or sockets, and no core dumps.
        for limit in (resource.RLIMIT_NOFILE, resource.RLIMIT_CORE):
            resource.setrlimit(limit, (0, 0))
        resource.setrlimit(resource.RLIMIT_STACK, (stack_bytes(), stack_bytes()))
        while True:
            key, design, self._seconds, memory, path, *arguments = marshal.loads(self._channel.read())
            if design is None and key not in self._functions:
                self._channel.write(UNKNOWN_PROGRAM)
                continue
            signal.setitimer(signal.ITIMER_PROF, self._seconds)
            try:
                answer = self._call(key, design, path, memory, arguments)
                self._channel.answer(answer, self._most_cached)
            except (self._quickjs.JSException, MemoryError):
                self._out_of_memory()

    def _out_of_memory(self) -> None:
        self._channel.write(OUT_OF_MEMORY)
        os._exit(0)

    def _call(self, key: bytes, design: bytes, path: bytes, memory: int, arguments: list[bytes]) -> bytes:
        if kept := self._functions.get(key):
            context, entry, _ = kept
            context.set_memory_limit(memory)
        else:
            context = self._quickjs.Context()
            context.set_max_stack_size(_QUICKJS_STACK_BYTES)
            context.set_memory_limit(memory)
            context.add_callable("askNode", self._ask_node)
            context.add_callable("outOfMemory", self._out_of_memory)
            entry = context.eval(self._runtime)(design.decode(), path.decode())
        answer: str = entry(*(argument.decode() for argument in arguments))
        if not kept:
            # Measuring walks the heap, so it is done once, when the function and its modules are compiled.
            self._functions[key] = context, entry, min(context.memory()["malloc_size"], _MOST_COUNTED_BYTES)
            self._most_cached = max(self._most_cached, self._functions.currsize)
        return answer.encode()

    def _ask_node(self, question: str) -> str:
        self._channel.write(QUESTION, question.encode())
        rows = self._channel.read().decode()
        signal.setitimer(signal.ITIMER_PROF, self._seconds)
        return rows


def stack_bytes() -> int:
    """A process cannot raise its hard limit, which `ulimit -s` may have lowered."""
    _, hard = resource.getrlimit(resource.RLIMIT_STACK)
    return STACK_BYTES if hard == resource.RLIM_INFINITY else min(hard, STACK_BYTES)


def _serve_python(channel: Channel) -> None:
    """Run the server's own functions, for index builds. No user's code ever enters such a process."""
    from importlib import import_module
    from time import monotonic

    from couchring.errors import CouchError, pack

    while True:
        module, name, arguments, start_by = marshal.loads(channel.read())
        if monotonic() > start_by:
            channel.write(TOO_LATE)
            continue
        try:
            channel.answer(getattr(import_module(module), name)(*arguments))
        except CouchError as error:
            channel.write(ERROR, marshal.dumps(pack(error)))


def _runtime_source() -> str:
    parts = []
    for name in RUNTIME_FILES:
        with open(os.path.join(os.path.dirname(__file__), "runtime", name), encoding="utf-8") as file:
            parts.append(file.read())
    prologue = '"use strict";' + "".join(
        f" const {name} = globalThis.{name}; delete globalThis.{name};" for name in ("askNode", "outOfMemory")
    )
    return f"(function (designJson, pathJson) {{ {prologue}\n{''.join(parts)} }})"


def _end_with_the_node() -> None:
    """The node holds the other end of standard input and never writes to it. Its closing raises SIGIO."""
    for fatal in (signal.SIGIO, signal.SIGPIPE, TIME_SIGNAL):
        signal.signal(fatal, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, os.O_ASYNC)
    # These reach a whole process group, while the node still needs its workers to finish requests.
    for ignored in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ignored, signal.SIG_IGN)


def main(descriptor: str, language: str, niceness: str, *path: str) -> None:
    _end_with_the_node()
    os.nice(int(niceness))
    sys.path.extend(path)
    channel = Channel(int(descriptor))
    if language == "python":
        _serve_python(channel)
    else:
        Interpreter(channel).serve()


if __name__ == "__main__":
    main(*sys.argv[1:])
