"""A thread that does the loop's blocking calls, one at a time and in order.

`ThreadPoolExecutor` with `wrap_future` does the same through two futures and several locks. For a commit of a
few small writes, that handing over and back costs a tenth of the node's time or more.
"""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue


class SerialThread:
    def __init__(self, name: str) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], None], asyncio.Future[None]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)

    def submit(self, call: Callable[[], None]) -> asyncio.Future[None]:
        """The call is made even if the future is cancelled."""
        if self._thread.ident is None:
            self._thread.start()
        done = asyncio.get_running_loop().create_future()
        self._calls.put((call, done))
        return done

    def shutdown(self) -> None:
        """Waits for every call that has been submitted."""
        if self._thread.is_alive():
            self._calls.put(None)
            self._thread.join()

    def _serve(self) -> None:
        while job := self._calls.get():
            _run(*job)
            # It may hold a large batch.
            del job


def _run(call: Callable[[], None], done: asyncio.Future[None]) -> None:
    failure = None
    try:
        call()
    except Exception as error:
        failure = error
    # The loop may have closed meanwhile.
    with suppress(RuntimeError):
        done.get_loop().call_soon_threadsafe(_settle, done, failure)


def _settle(done: asyncio.Future[None], failure: Exception | None) -> None:
    if done.cancelled():
        return
    if failure:
        done.set_exception(failure)
    else:
        done.set_result(None)
