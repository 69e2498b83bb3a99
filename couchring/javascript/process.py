"""One worker process, as the node sees it."""

import asyncio
import hashlib
import marshal
import math
import socket
import subprocess
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack
from copy import copy
from typing import Any, Self

import msgspec

from couchring.documents.json import encode
from couchring.errors import CouchError, unpack
from couchring.javascript import worker
from couchring.javascript.spawning import spawn

_PYTHON_SECONDS = 30


class FunctionAborted(CouchError):
    """A design function passed a limit, or took its worker down."""

    error = "os_process_error"


class Program:
    """A design document of one database, or with a path one function of it."""

    __slots__ = ("design", "key", "name", "path", "share")

    def __init__(self, scope: str, name: str, design: bytes, share: bytes = b"") -> None:
        """`scope` names the database."""
        self.name = name
        """For logs and errors."""
        self.design = design
        self.path = b"[]"
        self.key = hashlib.sha256(b"%b\0%b\0%b" % (scope.encode(), share, design)).digest()
        self.share = share or self.key
        """Programs that have the same one count as one when workers are shared out."""

    def function(self, *path: str | int) -> Self:
        """Workers compile it once, and keep it apart from every other."""
        function = copy(self)
        function.path = encode(path)
        return function


class Limits(msgspec.Struct, frozen=True):
    seconds: float
    memory_bytes: int


class Output(msgspec.Struct, frozen=True):
    json: bytes
    final: bool
    """False while a list function waits for `resume`."""


class Worker:
    def __init__(
        self, process: subprocess.Popen[bytes], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._process = process
        self._reader = reader
        self._writer = writer
        self._between_calls = True

    @classmethod
    async def start(cls, language: str, niceness: int) -> Self:
        ours, theirs = socket.socketpair()
        with theirs, ExitStack() as undo:
            undo.callback(ours.close)
            reader, writer = await asyncio.open_unix_connection(sock=ours, limit=1 << 20)
            undo.pop_all()
            undo.callback(writer.close)
            started = cls(spawn(theirs.fileno(), language, niceness), reader, writer)
            undo.pop_all()
            return started

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def reusable(self) -> bool:
        return self._between_calls and not self._writer.is_closing() and self._process.poll() is None

    async def call(
        self, program: Program, limits: Limits, operation: str, arguments: bytes, items: bytes = b"null"
    ) -> Output:
        key = program.key + operation.encode() + program.path
        rest = (limits.seconds, limits.memory_bytes, program.path, operation.encode(), arguments, items)
        kind, json = await self._exchange(worker.CALL, marshal.dumps((key, None, *rest)), limits.seconds)
        if kind == worker.UNKNOWN_PROGRAM:
            message = marshal.dumps((key, program.design, *rest))
            kind, json = await self._exchange(worker.CALL, message, limits.seconds)
        return await self._output(kind, json, program, limits)

    async def resume(self, program: Program, limits: Limits, rows: bytes) -> Output:
        kind, json = await self._exchange(worker.ROWS, rows, limits.seconds)
        return await self._output(kind, json, program, limits)

    async def call_python(self, function: Callable[..., bytes], arguments: tuple[Any, ...]) -> bytes:
        [outcome] = [each async for each in self.call_python_each([(function, arguments)], 0)]
        if isinstance(outcome, CouchError):
            raise outcome
        assert outcome is not None
        return outcome

    async def call_python_each(
        self, calls: Sequence[tuple[Callable[..., bytes], tuple[Any, ...]]], seconds: float
    ) -> AsyncIterator[bytes | CouchError | None]:
        """Their outcomes in order, until the process dies. The first is always run.

        An outcome is None if the worker did not get to that call within `seconds`.
        """
        start_by = [math.inf, *[time.monotonic() + seconds] * (len(calls) - 1)]
        messages = [
            marshal.dumps((function.__module__, function.__name__, arguments, deadline))
            for (function, arguments), deadline in zip(calls, start_by, strict=True)
        ]
        self._send(worker.CALL, messages)
        worn = False
        for _ in calls:
            kind, answer = await self._receive(_PYTHON_SECONDS)
            if kind is None:
                yield FunctionAborted(f"An index worker ended with status {await self.ended()}.")
                return
            worn |= kind == worker.LAST_ANSWER
            if kind == worker.ERROR:
                yield unpack(marshal.loads(answer))
            else:
                yield None if kind == worker.TOO_LATE else answer
        self._between_calls = not worn

    def kill(self) -> None:
        self._between_calls = False
        self._process.kill()
        self._writer.transport.abort()
        if self._process.stdin is not None:
            self._process.stdin.close()

    async def ended(self) -> int:
        pause = 0.001
        while (status := self._process.poll()) is None:
            await asyncio.sleep(pause)
            pause = min(pause * 2, 0.1)
        return status

    async def _exchange(self, kind: int, payload: bytes, seconds: float) -> tuple[int | None, bytes]:
        self._send(kind, [payload])
        return await self._receive(seconds)

    def _send(self, kind: int, payloads: list[bytes]) -> None:
        self._between_calls = False
        if not self._writer.is_closing():
            self._writer.write(b"".join([worker.HEADER.pack(kind, len(each)) + each for each in payloads]))

    async def _receive(self, seconds: float) -> tuple[int | None, bytes]:
        """The kind of the reply is None if the process died."""
        # The limit is on processor time, so that a busy machine fails nothing. This is for a frozen process.
        watchdog = asyncio.get_running_loop().call_later(60 + 20 * seconds, self._process.kill)
        try:
            kind, length = worker.HEADER.unpack(await self._reader.readexactly(worker.HEADER.size))
            return kind, await self._reader.readexactly(length)
        except (asyncio.IncompleteReadError, OSError):
            return None, b""
        finally:
            watchdog.cancel()

    async def _output(self, kind: int | None, json: bytes, program: Program, limits: Limits) -> Output:
        if kind == worker.OUT_OF_MEMORY:
            problem = f"needed more than {limits.memory_bytes} bytes of memory"
        elif kind is not None:
            self._between_calls = kind == worker.ANSWER
            return Output(json, final=kind != worker.QUESTION)
        elif (status := await self.ended()) == -worker.TIME_SIGNAL:
            problem = f"timed out after {limits.seconds:g} seconds"
        elif status == -worker.STACK_SIGNAL:
            problem = f"recursed too deeply for {worker.stack_bytes()} bytes of stack, or crashed its worker"
        else:
            problem = f"lost its worker process, which ended with status {status}"
        raise FunctionAborted(f"A function of {program.name} {problem}.")
