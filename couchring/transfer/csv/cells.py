"""A JSON value as the text of a cell, and back."""

import json
import re
from dataclasses import dataclass

import msgspec
from msgspec import Raw

TYPES = ("text", "number", "boolean", "json", "auto")

# Text that already has apostrophes there gets one more, so that taking one off is always right.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_NUMBERS = {
    mark: re.compile(
        rf"([+-]?)([0-9]*|[1-9][0-9]{{0,2}}(?:[{other}' \xa0\u202f][0-9]{{3}})+)"
        rf"(?:[{mark}]([0-9]*))?([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_BOOLEANS = dict.fromkeys(("true", "yes", "1"), b"true") | dict.fromkeys(("false", "no", "0"), b"false")

_checked = msgspec.json.Decoder(Raw).decode


class BadCell(Exception):
    """The text is not of its column's type."""


def guarded(text: str) -> str:
    """A spreadsheet does not run a cell that begins with an apostrophe."""
    return "'" + text if _FORMULA.match(text) else text


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def cell_of(value: Raw) -> str:
    """Numbers keep their digits, and a negative one is no formula."""
    text = bytes(value).decode()
    return guarded(json.loads(text)) if text.startswith('"') else "" if text == "null" else text


@dataclass(frozen=True)
class CellReader:
    decimal: str | None
    """The decimal mark, if the user has named it."""
    delimiter: str

    def value(self, cell: str, kind: str) -> Raw | None:
        """None for an empty cell of any type but text."""
        if kind == "text":
            return Raw(msgspec.json.encode(unguarded(cell)))
        if not (bare := cell.strip()):
            return None
        if kind == "number":
            return Raw(self._number(bare))
        if kind == "boolean":
            if bare.lower() not in _BOOLEANS:
                raise BadCell("is not true, false, yes, no, 1 or 0")
            return Raw(_BOOLEANS[bare.lower()])
        if kind == "auto":
            return self._guess(cell, bare)
        try:
            return _checked(bare)
        except (msgspec.DecodeError, RecursionError):
            raise BadCell("is not JSON") from None

    def _guess(self, cell: str, bare: str) -> Raw | None:
        if bare.lower() in ("true", "false"):
            return Raw(bare.lower())
        # A zero or a plus in front belongs to a postal code or a telephone number.
        if re.fullmatch(r"-?(0|[1-9][0-9]*)([.,][0-9]+)?", bare):
            return Raw(self._number(bare))
        try:
            return self.value(cell, "json" if bare[0] in "[{" else "text")
        except BadCell:
            return self.value(cell, "text")

    def _number(self, text: str) -> str:
        doubt = None if self.decimal else _THOUSANDS_OR_DECIMALS.fullmatch(text)
        # Spreadsheets put semicolons between cells where the comma is the decimal mark.
        if doubt and (doubt[1] == "," or self.delimiter == ";"):
            raise BadCell("may have thousands or decimals; give --decimal . or --decimal ,")
        for mark in self.decimal or ".,":
            if (found := _NUMBERS[mark].fullmatch(text)) and (found[2] or found[3]):
                sign, whole, fraction, exponent = found.groups("")
                digits = re.sub(r"\D", "", whole).lstrip("0") or "0"
                return sign.strip("+") + digits + (fraction and "." + fraction) + exponent
        raise BadCell("is not a number")
