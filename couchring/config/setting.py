"""How a setting is declared: its INI section and key, its default, and what it is for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")

DECLARED: dict[tuple[str, str], "Setting[Any]"] = {}
"""Every setting by section and key."""

FREE_SECTIONS: dict[str, str] = {}
"""Sections whose keys the user chooses, such as `admins`, with what each is for."""


@dataclass(frozen=True, eq=False)
class Setting(Generic[T]):
    section: str
    key: str
    default: T
    parse: Callable[[str], T]
    """Raises ValueError with the kind of value it expects."""
    purpose: str
    also_in: tuple[str, ...] = ()
    """Older sections in which CouchDB still reads this key."""
    is_budget: bool = False
    """It is for the whole node, so each worker gets an equal part."""

    def __post_init__(self) -> None:
        for section in (self.section, *self.also_in):
            DECLARED[section, self.key] = self


def free_section(name: str, purpose: str) -> str:
    FREE_SECTIONS[name] = purpose
    return name


def boolean(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError("true or false")
    return text.lower() == "true"


def integer(least: int = 0, most: int = 2**63 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text == "infinity":
            return most
        if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
            raise ValueError(f"a whole number from {least} to {most}")
        return int(text)

    return parse


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = -1
    if not value >= 0:
        raise ValueError("a number, zero or more")
    return value


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return text

    return parse


def words(text: str) -> tuple[str, ...]:
    """A comma-separated list."""
    return tuple(word.strip() for word in text.split(",") if word.strip())
