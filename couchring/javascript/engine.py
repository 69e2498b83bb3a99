"""Calls of design functions. Documents and results cross as JSON bytes."""

import hashlib
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from typing import Any, TypeVar

import msgspec
from msgspec import Raw
from msgspec.json import Decoder

from couchring.config import javascript as settings
from couchring.config.values import Config
from couchring.documents.json import encode
from couchring.errors import CouchError
from couchring.javascript import replies
from couchring.javascript.pool import Pool
from couchring.javascript.process import FunctionAborted, Limits, Program
from couchring.runtime.cores import usable_cores

T = TypeVar("T")


class ListOutput(msgspec.Struct):
    head: dict[str, Any]
    """The response object last given to `start`."""
    text: str
    wants_rows: bool


class Trial(msgspec.Struct, omit_defaults=True):
    """What came of one call of a function."""

    log: list[str]
    result: Raw = Raw()
    error: str | None = None
    """What it threw, in place of a result."""


_SOURCE = ("source",)
"""The path of the function in a program that is made for an index."""

_ANY: Decoder[Any] = Decoder()
_VALUES = Decoder(list[Raw])
_TRIALS = Decoder(list[Trial])
_VERDICTS = Decoder(list[replies.Failure | None])
_BOOLEANS = Decoder(list[bool])
_RESPONSE = Decoder(dict[str, Any])
_UPDATE: Decoder[tuple[Raw, dict[str, Any]]] = Decoder(tuple[Raw, dict[str, Any]])
_LIST_OUTPUT = Decoder(ListOutput)


class JavaScript:
    """Index builds, clients' requests and lists have a pool each, so that none can starve another."""

    def __init__(self, config: Config) -> None:
        self._config = config
        whole = config[settings.WORKERS] or max(2, min(usable_cores(), 8))
        self.parallelism: int = config.part_of(whole)
        """How many calls for one program run at once."""
        share = self.parallelism

        def size(on_the_node: int) -> int:
            """There is always one that a slow program cannot take."""
            return max(share + 1, int(config.part_of(on_the_node)))

        lists = max(2, config.part_of(settings.MAX_LISTS))
        self._builds = Pool(size(whole + 2), share, patience=None, niceness=5)
        self._requests = Pool(size(2 * whole + 2), share, patience=settings.QUEUE_SECONDS)
        self._lists = Pool(lists, lists // 2, patience=settings.QUEUE_SECONDS)
        self._python = Pool(share, share, patience=None, niceness=5, language="python")
        self._pools = (self._builds, self._requests, self._lists, self._python)

    def pids(self) -> list[int]:
        return [pid for pool in self._pools for pid in pool.pids()]

    async def stop(self) -> None:
        for pool in self._pools:
            await pool.stop()

    async def check(self, source: str, lib: bytes = b"{}") -> str | None:
        """Why the source does not compile to a function, if it does not."""
        return await self.check_at(_index_program("", "the design document", source, lib), _SOURCE)

    async def check_at(self, program: Program, path: Sequence[str | int]) -> str | None:
        """The same for the function at a path in a design document."""
        try:
            await self._call(self._requests, program.function(*path), "check", [], _ANY)
        except CouchError as error:
            if error.error not in ("compilation_error", FunctionAborted.error):
                raise
            return str(error.reason)
        return None

    async def map(
        self, scope: str, sources: Sequence[str], lib: bytes, docs: Sequence[bytes], *, name: str = "a view"
    ) -> AsyncIterator[tuple[int, bytes]]:
        """Map the documents in order, in parts of bounded size, most often just one.

        A part is a count of documents, and JSON that has for each of them and for each source a list of
        `[key, value]`. A function that throws emits nothing for that document.
        """
        share = hashlib.sha256(encode([scope, sources, Raw(lib)])).digest()
        arguments = [self._config[settings.MAX_EMITS]]
        programs = [_index_program(scope, name, source, lib, share) for source in sources]
        # Each function stops where its own slice ends. What one has answered ahead of the others waits here.
        ahead: list[list[Raw]] = [[] for _ in sources]
        done = 0
        while done < len(docs):
            batch = _batch(docs, done)
            for answers, program in zip(ahead, programs, strict=True):
                if not answers:
                    answers += await self._part(self._builds, program, "map", arguments, batch, _VALUES)
            count = min(map(len, ahead), default=len(batch))
            by_document = zip(*ahead, strict=False) if ahead else [()] * count
            yield count, b"[[%b]]" % b"],[".join(map(b",".join, by_document))
            for answers in ahead:
                del answers[:count]
            done += count

    async def index(
        self, scope: str, source: str, lib: bytes, docs: Sequence[bytes], *, typed: bool, name: str
    ) -> AsyncIterator[bytes]:
        """Run a search index's function. Each part is JSON that has a list of fields for each next document.

        With `typed`, `index()` takes a type first, as Nouveau's does.
        """
        program, done = _index_program(scope, name, source, lib), 0
        arguments = [self._config[settings.MAX_EMITS], typed]
        while done < len(docs):
            part = await self._part(self._builds, program, "index", arguments, _batch(docs, done), _VALUES)
            done += len(part)
            yield _array(part)

    async def reduce(
        self,
        scope: str,
        source: str,
        groups: Sequence[Sequence[bytes]],
        *,
        rereduce: bool = False,
        building: bool = False,
        name: str = "a view",
    ) -> list[bytes]:
        """Reduce each group of `{"id", "key", "value"}` rows, or with `rereduce` of earlier results.

        A result is `null` where the function throws, and `{"reduce_overflow_error": reason}` where it does
        not shrink its input.
        """
        program = _index_program(scope, name, source, b"{}")
        pool = self._builds if building else self._requests
        threshold = self._config[settings.REDUCE_THRESHOLD]
        free = settings.REDUCE_FREE_CHARACTERS if threshold is None else threshold
        arguments = [rereduce, self._config[settings.REDUCE_LIMIT], free, self._config[settings.REDUCE_RATIO]]
        jobs = [_array(group) for group in groups]
        return [bytes(value) for value in await self._each(pool, program, "reduce", arguments, jobs, _VALUES)]

    async def try_map(
        self, scope: str, source: str, lib: bytes, docs: Sequence[bytes]
    ) -> AsyncIterator[Trial]:
        """Each document's list of `[key, value]`. Unlike `map`, this tells what the function threw."""
        program, done = _index_program(scope, "a trial", source, lib), 0
        arguments = [self._config[settings.MAX_EMITS]]
        while done < len(docs):
            batch = _batch(docs, done)
            for trial in await self._part(self._requests, program, "try_map", arguments, batch, _TRIALS):
                done += 1
                yield trial

    async def try_reduce(self, scope: str, source: str, rows: Sequence[bytes]) -> Trial:
        program = _index_program(scope, "a trial", source, b"{}")
        return (await self._part(self._requests, program, "try_reduce", [], [_array(rows)], _TRIALS))[0]

    async def call(self, function: Callable[..., bytes], *arguments: Any) -> bytes:
        """Run one of this package's module-level functions on another core. Arguments are plain built-ins."""
        async with self._python.lend(Program("", function.__name__, function.__name__.encode())) as worker:
            return await worker.call_python(function, arguments)

    async def validate(
        self, program: Program, edits: Sequence[tuple[bytes, bytes | None]], user: Any, security: Any
    ) -> list[CouchError | None]:
        """Why `validate_doc_update` refuses each pair of new and old document, if it does."""
        pairs = [b"[%b,%b]" % (new, old or b"null") for new, old in edits]
        function = program.function("validate_doc_update")
        verdicts = await self._each(self._requests, function, "validate", [user, security], pairs, _VERDICTS)
        return [verdict.exception() if verdict else None for verdict in verdicts]

    async def filter(self, program: Program, name: str, docs: Sequence[bytes], request: Any) -> list[bool]:
        function = program.function("filters", name)
        return await self._each(self._requests, function, "filter", [request], docs, _BOOLEANS)

    async def filter_by_view(self, program: Program, name: str, docs: Sequence[bytes]) -> list[bool]:
        function, arguments = program.function("views", name, "map"), [self._config[settings.MAX_EMITS]]
        return await self._each(self._requests, function, "view_filter", arguments, docs, _BOOLEANS)

    async def show(self, program: Program, name: str, doc: bytes | None, request: Any) -> dict[str, Any]:
        function = program.function("shows", name)
        return await self._call(self._requests, function, "show", [doc and Raw(doc), request], _RESPONSE)

    async def update(
        self, program: Program, name: str, doc: bytes | None, request: Any
    ) -> tuple[bytes | None, dict[str, Any]]:
        """The document to save, if any, and the response object."""
        function, arguments = program.function("updates", name), [doc and Raw(doc), request]
        changed, response = await self._call(self._requests, function, "update", arguments, _UPDATE)
        return None if bytes(changed) == b"null" else bytes(changed), response

    async def rewrite(self, program: Program, request: Any) -> Any:
        return await self._call(self._requests, program.function("rewrites"), "rewrite", [request], _ANY)

    async def run_list(
        self, program: Program, name: str, head: Any, request: Any, pages: AsyncIterator[Sequence[bytes]]
    ) -> AsyncGenerator[ListOutput, None]:
        """Stream a list function's output, reading rows as it asks. Closing it frees the worker."""
        program, limits = program.function("lists", name), self._limits()
        batches = _batches(pages)
        try:
            async with self._lists.lend(program) as worker:
                output = await worker.call(program, limits, "list", encode([head, request]))
                while not output.final:
                    part = replies.read(output.json, program, _LIST_OUTPUT)
                    yield part
                    rows = await anext(batches, b"[]") if part.wants_rows else b"[]"
                    output = await worker.resume(program, limits, rows)
        finally:
            await batches.aclose()
        yield replies.read(output.json, program, _LIST_OUTPUT)

    def _limits(self) -> Limits:
        return Limits(self._config[settings.TIMEOUT] / 1000, self._config[settings.MEMORY_LIMIT])

    async def _call(
        self,
        pool: Pool,
        program: Program,
        operation: str,
        arguments: Any,
        decoder: "Decoder[T]",
        items: bytes = b"null",
    ) -> T:
        async with pool.lend(program) as worker:
            output = await worker.call(program, self._limits(), operation, encode(arguments), items)
        return replies.read(output.json, program, decoder)

    async def _part(
        self,
        pool: Pool,
        program: Program,
        operation: str,
        arguments: Any,
        batch: Sequence[bytes],
        decoder: "Decoder[list[T]]",
    ) -> list[T]:
        """The answers for as many items of the batch as the function gets through in one slice."""
        part = await self._call(pool, program, operation, arguments, decoder, _array(batch))
        if not 0 < len(part) <= len(batch):
            raise FunctionAborted(f"A function of {program.name} broke the JavaScript runtime.")
        return part

    async def _each(
        self,
        pool: Pool,
        program: Program,
        operation: str,
        arguments: Any,
        items: Sequence[bytes],
        decoder: "Decoder[list[T]]",
    ) -> list[T]:
        answers: list[T] = []
        while len(answers) < len(items):
            answers += await self._part(
                pool, program, operation, arguments, _batch(items, len(answers)), decoder
            )
        return answers


def _index_program(scope: str, name: str, source: str, lib: bytes, share: bytes = b"") -> Program:
    """As in CouchDB, an index's functions can `require` only what is under `views/lib`."""
    design = encode({"source": source, "views": {"lib": Raw(lib)}})
    return Program(scope, name, design, share).function(*_SOURCE)


def _batch(items: Sequence[bytes], start: int) -> Sequence[bytes]:
    size = len(items[start])
    for end in range(start + 1, len(items)):
        size += len(items[end])
        if size > settings.BATCH_BYTES:
            return items[start:end]
    return items[start:]


def _array(items: Sequence[bytes | Raw]) -> bytes:
    return b"[%b]" % b",".join(items)


async def _batches(pages: AsyncIterator[Sequence[bytes]]) -> AsyncGenerator[bytes, None]:
    async for page in pages:
        done = 0
        while done < len(page):
            batch = _batch(page, done)
            done += len(batch)
            yield _array(batch)
