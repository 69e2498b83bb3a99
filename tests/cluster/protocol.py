"""The peer protocol, read from the code. `python -m tests.cluster.protocol` rewrites docs/protocol.md."""

import pkgutil
from importlib import import_module
from pathlib import Path

from msgspec import inspect

import couchring
from couchring.cluster.messages import Call, reply_decoder

PAGE = Path(__file__).parents[2] / "docs" / "protocol.md"
_MARK = "<!-- The rest is made from the code. -->\n"


def family(root):
    """The product's subclasses of a class, however deep."""
    for module in pkgutil.walk_packages(couchring.__path__, "couchring."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    found, unseen = [], [root]
    while unseen:
        children = [
            each for each in unseen.pop().__subclasses__() if each.__module__.startswith("couchring.")
        ]
        found += children
        unseen += children
    return found


def calls():
    """Those with subclasses are only bases."""
    return sorted(
        (each for each in family(Call) if not each.__subclasses__()), key=lambda each: each.wire_name
    )


def reply_type(call):
    return inspect.type_info(reply_decoder(call).type)


def shape(kind, within=()):
    """What goes over the wire, as plain data. A struct that is sent as an array has no field names."""
    if isinstance(kind, inspect.StructType):
        if kind.cls in within:
            return {"values": ["a struct that encloses this one"]}
        within = (*within, kind.cls)
    match kind:
        case inspect.StructType(array_like=True):
            return {
                "fields": [
                    {"shape": shape(each.type, within), "required": each.required} for each in kind.fields
                ]
            }
        case inspect.StructType():
            return {"named": {each.encode_name: shape(each.type, within) for each in kind.fields}}
        case inspect.EnumType():
            return {"values": [each.value for each in kind.cls]}
        case inspect.LiteralType():
            return {"values": list(kind.values)}
    return {type(kind).__name__: [shape(each, within) for each in _parts(kind)]}


def _parts(kind):
    match kind:
        case inspect.UnionType():
            return kind.types
        case inspect.TupleType():
            return kind.item_types
        case inspect.DictType():
            return kind.key_type, kind.value_type
        case inspect.CollectionType():
            return (kind.item_type,)
    return ()


def _text(kind, structs):
    """As an annotation would say it. Adds the structs that it comes across."""
    parts = [_text(each, structs) for each in _parts(kind)]
    if isinstance(kind, inspect.UnionType):
        return " or ".join(parts)
    if isinstance(kind, inspect.LiteralType):
        return " or ".join(map(repr, kind.values))
    if hasattr(kind, "cls"):
        if hasattr(kind, "fields") and kind.cls.__name__ not in structs:
            structs[kind.cls.__name__] = ""
            structs[kind.cls.__name__] = _fields(kind, structs)
        return kind.cls.__name__
    name = type(kind).__name__.removesuffix("Type").lower().replace("vartuple", "list")
    return f"{name}[{', '.join(parts)}]" if parts else name


def _fields(kind, structs):
    return ", ".join(
        f"`{each.name}{'' if each.required else '?'}: {_text(each.type, structs)}`" for each in kind.fields
    )


def page():
    structs = {}
    lines = ["", "## Calls", "", "| Name | Declared in | Fields | Reply |", "|---|---|---|---|"]
    for call in calls():
        file = call.__module__.removeprefix("couchring.").replace(".", "/") + ".py"
        fields, reply = _fields(inspect.type_info(call), structs), _text(reply_type(call), structs)
        lines.append(f"| `{call.wire_name}` | `{file}` | {fields} | `{reply}` |")
    lines += ["", "## Structs", "", "| Name | Fields |", "|---|---|"]
    lines += [f"| `{name}` | {fields} |" for name, fields in sorted(structs.items())]
    return PAGE.read_text(encoding="utf-8").partition(_MARK)[0] + _MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
