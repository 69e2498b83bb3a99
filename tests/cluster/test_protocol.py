import json
from pathlib import Path

import pytest
from msgspec import Struct, inspect

from couchring.errors import CouchError
from tests.cluster import protocol

RELEASES = sorted((Path(__file__).parents[1] / "fixtures").glob("protocol-*.json"))


def extends(new, old):
    """Whether a node of the old shape and a node of the new can read each other."""
    ((kind, before),) = old.items()
    if kind not in new:
        return False
    now = new[kind]
    if kind == "values":
        return set(before) <= set(now)
    if kind == "named":
        return all(name in now and extends(now[name], shape) for name, shape in before.items())
    if kind == "fields":
        kept = all(
            extends(a["shape"], b["shape"]) and a["required"] <= b["required"]
            for a, b in zip(now, before, strict=False)
        )
        return kept and len(now) >= len(before) and not any(each["required"] for each in now[len(before) :])
    return len(now) == len(before) and all(map(extends, now, before))


def test_the_manual_lists_every_call_as_it_is_declared():
    assert protocol.PAGE.read_text(encoding="utf-8") == protocol.page(), (
        "run python -m tests.cluster.protocol"
    )


def test_every_call_has_a_name_of_its_own():
    names = [vars(each)["wire_name"] for each in protocol.calls()]
    assert len(set(names)) == len(names)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_protocol_only_extends_that_of_a_release(release):
    released = json.loads(release.read_text())
    now = {
        each.wire_name: [protocol.shape(inspect.type_info(each)), protocol.shape(protocol.reply_type(each))]
        for each in protocol.calls()
    }
    calls = released["calls"].items()
    assert [name for name, old in calls if name not in now or not all(map(extends, now[name], old))] == []
    assert set(released["errors"]) <= {each.__name__ for each in protocol.family(CouchError)}


def test_only_a_last_field_with_a_default_extends_a_struct():
    class Old(Struct, array_like=True):
        name: str
        size: int

    class Optional(Old):
        more: int = 0

    class Required(Old):
        more: int

    class Swapped(Struct, array_like=True):
        size: int
        name: str

    old, *others = (protocol.shape(inspect.type_info(each)) for each in (Old, Optional, Required, Swapped))
    assert [extends(each, old) for each in others] == [True, False, False]
