"""Where a `_rewrite` request goes: by a design document's rules, or by what its function returned."""

import re
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import quote, urlencode

import msgspec

from couchring.config.javascript import MAX_REWRITE_RULES
from couchring.documents import json
from couchring.errors import BadRequest, CouchError, NotFound
from couchring.javascript.response import Headers, header_lines

Query = Sequence[tuple[str, str]]

_JSON_PARAMETERS = ("key", "keys", "startkey", "start_key", "endkey", "end_key")
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_METHOD = re.compile(r"[A-Z]{1,20}")
_SAFE_IN_URL = "%!$&'()*+,/:;=?@[]"


class RewriteError(CouchError):
    error = "rewrite_error"


class RewriteTarget(msgspec.Struct, frozen=True):
    """The request to serve instead. What is None or left out stays as it was."""

    path: str
    """Percent-encoded, as is the query string."""
    query: str
    method: str | None = None
    headers: Headers = []
    body: bytes | None = None


class Rule(msgspec.Struct, frozen=True):
    to: str
    pattern: str = msgspec.field(default="*", name="from")
    method: str = "*"
    query: dict[str, Any] = {}
    formats: dict[str, Any] = {}


class _Returned(msgspec.Struct):
    path: str | None = None
    method: str | None = None
    query: dict[str, str] | None = None
    headers: dict[str, str] = {}
    body: str | None = None


def parse_rules(rules: list[Any]) -> list[Rule]:
    if len(rules) > MAX_REWRITE_RULES:
        raise BadRequest(f"At most {MAX_REWRITE_RULES} rewrite rules are allowed.", error="rewrite_error")
    try:
        return msgspec.convert([rule for rule in rules if isinstance(rule, dict)], list[Rule])
    except msgspec.ValidationError as error:
        raise BadRequest(f"Invalid rewrite rule: {error}", error="rewrite_error") from None


def by_rules(
    rules: Iterable[Rule],
    base: Sequence[str],
    method: str,
    path: Sequence[str],
    query: Query,
    *,
    secure: bool,
) -> RewriteTarget:
    """Apply the first rule that matches. `base` is the design document; `path` follows `_rewrite`."""
    for rule in rules:
        if rule.method in ("*", method) and (match := _match(_segments(rule.pattern), path)):
            break
    else:
        raise NotFound("missing")
    bound, rest = match
    given = {key: json.parse(text) if key in _JSON_PARAMETERS else text for key, text in query} | bound
    variables = {f":{name}": _format(value, rule.formats.get(name)) for name, value in given.items()}
    parameters = given | {key: _fill(value, variables, rest) for key, value in rule.query.items()}
    steps = _segments(rule.to)
    if secure and steps.count("..") > 2:
        raise CouchError("too many ../.. segments", error="insecure_rewrite_rule")
    texts = [(key, _text(value, as_json=key in _JSON_PARAMETERS)) for key, value in parameters.items()]
    return RewriteTarget(
        _resolve(base, _destination(steps, parameters, rest)), urlencode(texts, quote_via=quote)
    )


def by_result(result: dict[str, Any], base: Sequence[str], query: Query) -> RewriteTarget:
    """Follow what a rewrite function returned. Its `path` is a relative URL, already encoded."""
    try:
        returned = msgspec.convert(result, _Returned)
    except msgspec.ValidationError as error:
        raise RewriteError(f"bad rewrite: {error}") from None
    if returned.path is None:
        raise RewriteError("Rewrite result must produce a new path.")
    if returned.method is not None and not _METHOD.fullmatch(returned.method):
        raise RewriteError("bad method")
    path, _, inline = quote(returned.path, safe=_SAFE_IN_URL).partition("?")
    encoded = urlencode(query if returned.query is None else returned.query, quote_via=quote)
    return RewriteTarget(
        _resolve(base, _segments(path)),
        "&".join(filter(None, (encoded, inline))),
        returned.method,
        header_lines(returned.headers),
        None if returned.body is None else returned.body.encode(),
    )


def _segments(path: str) -> list[str]:
    return [segment for segment in path.split("/") if segment]


def _match(pattern: list[str], path: Sequence[str]) -> tuple[dict[str, Any], Sequence[str]] | None:
    """The values of the pattern's variables, and the segments that its final `*` took."""
    open_ended = pattern[-1:] == ["*"]
    fixed = pattern[:-1] if open_ended else pattern
    if len(path) < len(fixed) or (len(path) > len(fixed) and not open_ended):
        return None
    bound = {}
    for step, segment in zip(fixed, path, strict=False):
        if step.startswith(":"):
            bound[step[1:]] = segment
        elif step not in ("*", segment):
            return None
    return bound, path[len(fixed) :]


def _format(value: Any, kind: Any) -> Any:
    if kind == "int" and isinstance(value, str) and _INTEGER.fullmatch(value):
        return int(value)
    if kind == "bool" and isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    return value


def _fill(template: Any, variables: dict[str, Any], rest: Sequence[str]) -> Any:
    if template == "*":
        return "/".join(rest)
    if isinstance(template, list):
        return [variables.get(item, item) if isinstance(item, str) else item for item in template]
    return variables.get(template, template) if isinstance(template, str) else template


def _text(value: Any, *, as_json: bool = False) -> str:
    return value if isinstance(value, str) and not as_json else json.encode(value).decode()


def _literal(segment: str) -> str:
    """Encoded to stay one segment, and so that a client's `..` cannot climb out of the rule's target."""
    return "%2E" * len(segment) if segment in (".", "..") else quote(segment, safe="")


def _destination(steps: list[str], parameters: dict[str, Any], rest: Sequence[str]) -> list[str]:
    encoded: list[str] = []
    for step in steps:
        if step == "*":
            return encoded + [_literal(segment) for segment in rest]
        if step.startswith(":"):
            encoded.append(_literal(_text(parameters.get(step[1:], "undefined"))))
        else:
            encoded.append(quote(step, safe=""))
    return encoded


def _resolve(base: Sequence[str], encoded: list[str]) -> str:
    path = [_literal(segment) for segment in base]
    for step in encoded:
        if step == "..":
            del path[-1:]
        elif step not in ("", "."):
            path.append(step)
    return "/" + "/".join(path)
