"""CouchDB's INI dialect, so that an existing `local.ini` loads as it is."""

import importlib
import pkgutil
import re
from pathlib import Path

import couchring.config
from couchring.config.setting import DECLARED, FREE_SECTIONS
from couchring.config.values import Values, check
from couchring.errors import BadRequest, StartupError
from couchring.runtime.encodings import encoding_of, name_of

_LINE_END = re.compile("\r\n|[\r\n\x1a]")
_COMMENT = re.compile(r"^[;#].*|\s;.*")
_SECTION = re.compile(r"\[([^\[\]]+)\]")


def declare_all() -> None:
    """Complete `DECLARED`: a setting enters it only when its module is imported."""
    for module in pkgutil.iter_modules(couchring.config.__path__):
        importlib.import_module(f"couchring.config.{module.name}")


def read_ini(path: Path) -> Values:
    """CouchDB passes over a line that it cannot read. Here that stops the start: it may be a lost rule."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise StartupError(f"cannot read {path}: {error.strerror}") from None
    declare_all()
    values: Values = {}
    section: str | None = None
    for number, raw in enumerate(_LINE_END.split(_decode(path, data)), 1):
        # Files joined with `cat` have a byte-order mark at the start of each part.
        line = _COMMENT.sub("", raw.lstrip("\ufeff").strip()).strip()
        try:
            if line.startswith("["):
                section = _section(line)
            elif line:
                _assign(values, section, line)
        except BadRequest as error:
            raise StartupError(f"{path}, line {number}: {error.reason}") from None
    return values


def ineffective_keys(values: Values) -> list[str]:
    """The keys that mean nothing to this server, each as `[section] key`."""
    declare_all()
    return [
        f"[{section}] {key}"
        for section, keys in values.items()
        for key in keys
        if section not in FREE_SECTIONS and (_without_host(section), key) not in DECLARED
    ]


def check_entry(section: str, key: str, text: str) -> None:
    """Like `check`, and also for the sections `[cors:HOST]`."""
    check(_without_host(section), key, text)


def _without_host(section: str) -> str:
    return "cors" if section.startswith("cors:") else section


def _decode(path: Path, data: bytes) -> str:
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(_LINE_END.split(error.object[: error.start].decode(encoding, "replace")))
        raise StartupError(f"{path}, line {line}: not {name_of(encoding)}; save the file as UTF-8") from None


def _section(line: str) -> str:
    match = _SECTION.fullmatch(line)
    if match is None or not match[1].strip():
        raise BadRequest("a section heading must be `[name]`, alone on its line")
    return match[1].strip()


def _assign(values: Values, section: str | None, line: str) -> None:
    # A key may hold "=", as base64 key ids do, when the separator has spaces around it.
    key, separator, text = line.partition(" = " if " = " in line else "=")
    key, text = key.strip(), text.strip()
    # The messages do not quote the line, which may hold a password.
    if not (separator and key):
        raise BadRequest("expected `key = value`, `[section]` or a comment that starts with `;`")
    if section is None:
        raise BadRequest("a key needs a `[section]` above it")
    if text:
        check_entry(section, key, text)
        values.setdefault(section, {})[key] = text
