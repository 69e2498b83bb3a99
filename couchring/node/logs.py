"""A node's log, on standard error. Whatever a record holds, it cannot pass for another or show a password."""

import json
import logging
import re
from datetime import UTC, datetime
from typing import Any

from couchring.api.request_log import current_request_id
from couchring.config.logs import LEVELS, LOG_FORMAT, LOG_LEVEL, MAX_LOG_CHARACTERS
from couchring.config.values import Config

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]+@")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""What ends a line, steers a terminal, reorders text, or cannot be encoded."""

_handler = logging.StreamHandler()


def follow(config: Config, node: str, worker: int | None = None) -> None:
    """Log as the settings say, now and when they change. `worker` is given if the node has several."""

    def apply() -> None:
        level = LEVELS[config[LOG_LEVEL]]
        _handler.setFormatter(JsonLines(node, worker) if config[LOG_FORMAT] == "json" else TextLines(worker))
        logging.getLogger("couchring").setLevel(level)
        # Below this, httpx would log every URL and header.
        logging.getLogger().setLevel(max(level, logging.WARNING))

    logging.getLogger().addHandler(_handler)
    logging.captureWarnings(True)
    config.on_change(apply)
    apply()


class TextLines(logging.Formatter):
    def __init__(self, worker: int | None = None) -> None:
        super().__init__()
        self._worker = [f"(worker {worker})"] if worker else []

    def format(self, record: logging.LogRecord) -> str:
        words = [self.formatTime(record), record.levelname, *self._worker]
        if request_id := current_request_id():
            words.append(f"[{request_id}]")
        words.append(_screened(record.getMessage()))
        words += (f"{name}={json.dumps(value)}" for name, value in _fields(record).items())
        lines = [" ".join(words)]
        if record.exc_info:
            lines += ("    " + line for line in _traceback(self, record))
        return "\n".join(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], line) for line in lines)


class JsonLines(logging.Formatter):
    def __init__(self, node: str, worker: int | None = None) -> None:
        super().__init__()
        self._node, self._worker = node, {"worker": worker} if worker else {}

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "node": self._node,
            **self._worker,
            "logger": record.name,
            "message": _screened(record.getMessage()),
            **_fields(record),
        }
        if request_id := current_request_id():
            entry["request_id"] = request_id
        if record.exc_info:
            entry["traceback"] = "\n".join(_traceback(self, record))
        return json.dumps(entry, separators=(",", ":"))


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    fields = getattr(record, "fields", {})
    return {name: _screened(value) if isinstance(value, str) else value for name, value in fields.items()}


def _traceback(formatter: logging.Formatter, record: logging.LogRecord) -> list[str]:
    assert record.exc_info
    return [_screened(line) for line in formatter.formatException(record.exc_info).split("\n")]


def _screened(text: str) -> str:
    text = _CREDENTIALS.sub("*****@", text)
    return text if len(text) <= MAX_LOG_CHARACTERS else text[:MAX_LOG_CHARACTERS] + "..."
