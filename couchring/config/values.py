"""The values of the settings on one node."""

from collections.abc import Callable
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeVar

from couchring.config.setting import DECLARED, Setting
from couchring.errors import BadRequest

T = TypeVar("T")

Values = dict[str, dict[str, str]]
"""Section, then key, to text."""


class Layer(IntEnum):
    """Where a value comes from. A higher layer hides a lower one."""

    CLUSTER = 0
    """Defaults for every node, from the catalog."""
    FILE = 1
    """The INI file given at start."""
    NODE = 2
    """Changed on this node through the API. An empty value hides the key."""


def check(section: str, key: str, text: str) -> None:
    """Refuse a value that its setting could not use. Keys that mean nothing here are free text."""
    setting = DECLARED.get((section, key))
    if setting is not None and text:
        try:
            setting.parse(text)
        except ValueError as expected:
            raise BadRequest(f"[{section}] {key} must be {expected}, not {text!r}") from None


def text_in_force(values: Values, section: str, key: str) -> str | None:
    """What these values say for the key, which some settings read from more than one section."""
    setting = DECLARED.get((section, key))
    sections = (setting.section, *setting.also_in) if setting else (section,)
    return next((values[each][key] for each in sections if key in values.get(each, {})), None)


class Config(dict[Setting[Any], Any]):
    """`config[SETTING]` is the setting's current value, parsed.

    A request reads a dozen, so this is a dict of those that have been read. Use it in no other way as one.
    """

    def __init__(self, values: Values | None = None, workers: int = 1) -> None:
        self._workers = workers
        self._layers: dict[Layer, Values] = {layer: {} for layer in Layer}
        self._merged: Values = {}
        self._listeners: list[Callable[[], None]] = []
        self.replace(Layer.FILE, values or {})

    if TYPE_CHECKING:

        def __getitem__(self, setting: Setting[T]) -> T: ...

    def __missing__(self, setting: Setting[Any]) -> Any:
        texts = (self.text(section, setting.key) for section in (setting.section, *setting.also_in))
        text = next((text for text in texts if text is not None), None)
        whole = setting.default if text is None else setting.parse(text)
        value = self[setting] = self.part_of(whole) if setting.is_budget else whole
        return value

    def part_of(self, budget: int) -> Any:
        """This worker's part of what the whole node may use. Only a budget of none gives none."""
        return budget and max(1, budget // self._workers)

    def text(self, section: str, key: str) -> str | None:
        return self.section(section).get(key)

    def section(self, name: str) -> dict[str, str]:
        return self._merged.get(name, {})

    def merged(self) -> Values:
        return self._merged

    def layer(self, layer: Layer) -> Values:
        """A copy, to change and hand to `replace`."""
        return {section: dict(keys) for section, keys in self._layers[layer].items()}

    def replace(self, layer: Layer, values: Values) -> None:
        for section, keys in values.items():
            for key, text in keys.items():
                check(section, key, text)
        self._layers[layer] = values
        merged: Values = {}
        for each in self._layers.values():
            for section, keys in each.items():
                merged.setdefault(section, {}).update(keys)
        self._merged = {
            section: {key: text for key, text in keys.items() if text}
            for section, keys in merged.items()
            if any(keys.values())
        }
        self.clear()
        for listener in self._listeners:
            listener()

    def on_change(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)
