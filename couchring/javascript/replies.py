"""Reading what the JavaScript runtime answers. A function can tamper with it, so all is checked."""

import logging
import re
from itertools import accumulate
from typing import Any, TypeVar

import msgspec

from couchring.config.javascript import MAX_RESULT_NESTING
from couchring.errors import (
    BadRequest,
    Conflict,
    CouchError,
    Forbidden,
    MethodNotAllowed,
    NotFound,
    Unauthorized,
)
from couchring.javascript.process import FunctionAborted, Program

log = logging.getLogger(__name__)
T = TypeVar("T")

_KNOWN_ERRORS: dict[str, type[CouchError]] = {
    kind.error: kind
    for kind in (BadRequest, Unauthorized, Forbidden, NotFound, MethodNotAllowed, Conflict, FunctionAborted)
}
_OTHER_STATUSES = {"query_parse_error": 400, "not_acceptable": 406, "gone": 410, "bad_ctype": 415}

# JSON.stringify escapes only surrogates with no partner. Escaped backslashes are matched to skip them.
_LONE_SURROGATE = re.compile(rb"(\\\\)|\\ud[89a-f][0-9a-f]{2}")

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_AS_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


class Failure(msgspec.Struct):
    error: str
    reason: Any = None

    def exception(self) -> CouchError:
        kind = _KNOWN_ERRORS.get(self.error, CouchError)
        return kind(self.reason, error=self.error, status=_OTHER_STATUSES.get(self.error))


class _Reply(msgspec.Struct):
    log: list[str]
    value: msgspec.Raw = msgspec.Raw(b"null")
    failure: Failure | None = None


_decode_reply = msgspec.json.Decoder(_Reply).decode


def _nesting(json: bytes) -> int:
    """Found without parsing, since how deep a parser can go depends on the version of Python."""
    unescaped = json.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = unescaped.translate(_AS_STEPS, _NOT_STRUCTURE).replace(b'""', b"")
    outside_strings = b"".join(marks.split(b'"')[::2])
    return max(accumulate(memoryview(outside_strings).cast("b")), default=0)


def read(json: bytes, program: Program, decoder: "msgspec.json.Decoder[T]") -> T:
    if len(json) > 2 * MAX_RESULT_NESTING and _nesting(json) > MAX_RESULT_NESTING:
        raise _unusable(
            program,
            f"it is nested too deeply. None may be nested more than {MAX_RESULT_NESTING} levels deep.",
        )
    if b"\\ud" in json:
        json = _LONE_SURROGATE.sub(lambda match: match[1] or rb"\ufffd", json)
    try:
        reply = _decode_reply(json)
        for line in reply.log:
            log.info("%r logged %r", program.name, line)
        if reply.failure is not None:
            raise reply.failure.exception()
        return decoder.decode(reply.value)
    except (msgspec.DecodeError, RecursionError) as error:
        raise _unusable(program, str(error)) from None


def _unusable(program: Program, reason: str) -> FunctionAborted:
    return FunctionAborted(f"A function of {program.name} gave an unusable result: {reason}")
