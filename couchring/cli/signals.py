"""Ctrl-C and SIGTERM for a command that has something to finish."""

import asyncio
import signal

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def stop_request() -> asyncio.Event:
    """It is set by the first signal. A second one ends the command."""
    loop, asked = asyncio.get_running_loop(), asyncio.Event()

    def on_signal() -> None:
        asked.set()
        for number in _SIGNALS:
            loop.remove_signal_handler(number)

    for number in _SIGNALS:
        loop.add_signal_handler(number, on_signal)
    return asked
