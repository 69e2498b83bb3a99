"""Cross-origin requests: which get an answer, and with which headers."""

from collections.abc import Mapping
from typing import TypeVar

from couchring.config import http as settings
from couchring.config.setting import Setting, words
from couchring.config.values import Config

T = TypeVar("T")
Headers = list[tuple[bytes, bytes]]


def preflight(request: Mapping[bytes, bytes], config: Config) -> Headers | None:
    """The headers of the 204 for an OPTIONS request, or None if it is no preflight that may pass."""
    method = request.get(b"access-control-request-method")
    headers = _grant(request, config)
    if method is None or not headers:
        return None
    methods = _value(settings.CORS_METHODS, request, config)
    allowed = [name.lower() for name in _value(settings.CORS_HEADERS, request, config)]
    asked = request.get(b"access-control-request-headers", b"")
    if method.decode("latin-1") not in methods:
        return None
    if any(name not in allowed for name in words(asked.decode("latin-1").lower())):
        return None
    return [
        *headers,
        (b"access-control-allow-methods", ", ".join(methods).encode()),
        (b"access-control-allow-headers", asked),
        (b"access-control-max-age", b"%d" % _value(settings.CORS_MAX_AGE, request, config)),
    ]


def response_headers(request: Mapping[bytes, bytes], config: Config) -> Headers:
    """What to add to any other response, errors included."""
    headers = _grant(request, config)
    if headers:
        exposed = ("content-type", "cache-control", *_value(settings.CORS_EXPOSED_HEADERS, request, config))
        headers.append((b"access-control-expose-headers", ", ".join(exposed).lower().encode()))
    return headers


def _grant(request: Mapping[bytes, bytes], config: Config) -> Headers:
    origin = request.get(b"origin")
    if origin is None or not config[settings.ENABLE_CORS]:
        return []
    origins = _value(settings.CORS_ORIGINS, request, config)
    if "*" not in origins and origin.decode("latin-1") not in origins:
        return []
    headers = [(b"access-control-allow-origin", origin), (b"vary", b"Origin")]
    if origin != b"*" and _value(settings.CORS_CREDENTIALS, request, config):
        headers.append((b"access-control-allow-credentials", b"true"))
    return headers


def _value(setting: Setting[T], request: Mapping[bytes, bytes], config: Config) -> T:
    """A section `[cors:HOST]` overrides `[cors]` for requests to that host."""
    host = request.get(b"host", b"").partition(b":")[0].decode("latin-1")
    text = config.text(f"cors:{host}", setting.key)
    return config[setting] if text is None else setting.parse(text)
