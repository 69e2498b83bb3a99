"""Every setting of a node, with its value and where that comes from."""

from typing import Any, Literal

from msgspec import Struct

from couchring.config import auth, http
from couchring.config.ini import declare_all, ineffective_keys
from couchring.config.setting import DECLARED, FREE_SECTIONS, Setting
from couchring.config.values import Config, Layer, Values

Source = Literal["default", "cluster", "file", "start", "node"]

_SOURCES: dict[Layer, Source] = {Layer.NODE: "node", Layer.FILE: "file", Layer.CLUSTER: "cluster"}


class GivenValue(Struct):
    source: Source
    section: str
    """Some keys are also read in an older section."""
    value: str
    """An empty one hides those of the same section below it."""


class DescribedSetting(Struct):
    section: str
    key: str
    value: str
    source: Source
    given: list[GivenValue]
    """What each source says, in the order in which they win."""
    purpose: str
    known: bool
    """False for a key that has no effect."""


def describe_settings(config: Config, facts: Values) -> list[DescribedSetting]:
    """`facts` are how the node was started, which it keeps among the values of its file."""
    declare_all()
    layers = {source: config.layer(layer) for layer, source in _SOURCES.items()}
    named = {(section, key) for values in layers.values() for section in values for key in values[section]}
    declared = {(each.section, each.key) for each in DECLARED.values()}
    described = []
    for section, key in sorted(declared | (named - DECLARED.keys())):
        setting = DECLARED.get((section, key))
        is_fact = key in facts.get(section, {})
        given = [
            GivenValue("start" if is_fact and source == "file" else source, each, values[each][key])
            for each in (section, *(setting.also_in if setting else ()))
            for source, values in layers.items()
            if key in values.get(each, {})
        ]
        default = GivenValue("default", section, default_text(setting) if setting else "")
        winner = next((each for each in given if config.text(each.section, key)), default)
        purpose = setting.purpose if setting else FREE_SECTIONS.get(section, "")
        known = setting is not None or is_fact or not ineffective_keys({section: {key: ""}})
        given += [default] if setting else []
        described.append(DescribedSetting(section, key, winner.value, winner.source, given, purpose, known))
    return described


def default_text(setting: Setting[Any]) -> str:
    """The default as it would be written in an INI file."""
    value = setting.default
    if setting is auth.AUTHENTICATION_HANDLERS:
        value = tuple(f"{{chttpd_auth, {name}_authentication_handler}}" for name in value)
    elif setting is auth.REQUIRED_CLAIMS:
        value = tuple(name for name, _ in value)
    elif setting is http.TLS_VERSIONS:
        return str(list(value))
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
