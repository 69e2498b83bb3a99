"""From a design document to the definitions of its search indexes."""

from collections.abc import Iterator
from functools import cached_property
from hashlib import blake2b
from typing import Any

from msgspec import Struct, msgpack

from couchring.documents.json import encode
from couchring.errors import BadRequest, InvalidDesign, NotFound
from couchring.search.analyzers import Analyzer, Analyzers, named_analyzer

CLOUSEAU, NOUVEAU = "indexes", "nouveau"
"""The two dialects, by the member of a design document that holds their indexes."""


class SearchDefinition(Struct, frozen=True, array_like=True, dict=True):
    name: str
    """For people. Definitions that differ only in this share an index."""
    dialect: str
    language: str
    source: str
    """A function's text. Where `index` is an object, as Mango's is, its JSON."""
    analyzers: Analyzers
    partitioned: bool = False
    lib: bytes = b"{}"

    @cached_property
    def packed(self) -> bytes:
        return msgpack.encode(self)

    @cached_property
    def signature(self) -> bytes:
        content = self.dialect, self.language, self.source, self.analyzers, self.partitioned, self.lib
        return blake2b(msgpack.encode(content, order="sorted"), digest_size=16).digest()


def index_names(design: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each dialect and name. A member of another shape is somebody's data, as it is to CouchDB."""
    for dialect in (CLOUSEAU, NOUVEAU):
        if isinstance(indexes := design.get(dialect), dict):
            yield from ((dialect, name) for name in indexes)


def parse_search_index(
    design: dict[str, Any], dialect: str, name: str, partitioned: bool
) -> SearchDefinition:
    """`partitioned` is the database's property. Each index stands alone, so a bad one spoils no other."""
    indexes = design.get(dialect)
    if not isinstance(indexes, dict) or name not in indexes:
        raise NotFound(f"{name} not found.")
    index = indexes[name]
    source = index.get("index") if isinstance(index, dict) else None
    if not isinstance(source, str | dict):
        raise InvalidDesign(f"index `{name}` must have parameter `index`")
    try:
        # Mango stores the analyzers of both its types in Clouseau's way.
        if dialect == NOUVEAU and isinstance(source, str):
            analyzers = _nouveau_analyzers(index)
        else:
            analyzers = clouseau_analyzers(index.get("analyzer", "standard"), dialect)
    except BadRequest as refusal:
        raise InvalidDesign(f"Search index `{name}`: {refusal.reason}") from None
    options, views = design.get("options"), design.get("views")
    uses_lib = isinstance(views, dict) and "require" in source
    return SearchDefinition(
        name,
        dialect,
        str(design.get("language", "javascript")).lower(),
        source if isinstance(source, str) else encode(source).decode(),
        analyzers,
        partitioned and not (isinstance(options, dict) and options.get("partitioned") is False),
        encode(design["views"].get("lib", {})) if uses_lib else b"{}",
    )


def clouseau_analyzers(given: object, dialect: str = CLOUSEAU) -> Analyzers:
    """From a name, `{"name", "stopwords"}`, or `{"name": "perfield", "default", "fields"}`."""
    if not isinstance(given, dict) or given.get("name") != "perfield":
        return Analyzers(_clouseau_analyzer(given, dialect))
    by_field = {name: _clouseau_analyzer(each, dialect) for name, each in _by_field(given, "fields").items()}
    return Analyzers(_clouseau_analyzer(given.get("default", "standard"), dialect), by_field)


def _clouseau_analyzer(given: object, dialect: str) -> Analyzer:
    name, stopwords = (
        (given.get("name"), given.get("stopwords")) if isinstance(given, dict) else (given, None)
    )
    name = name.lower() if isinstance(name, str) else name
    # In Clouseau's older Lucene, the standard analyzer drops English stop words.
    return named_analyzer(
        "standard_with_stopwords" if (name, dialect) == ("standard", CLOUSEAU) else name, stopwords
    )


def _nouveau_analyzers(index: dict[str, Any]) -> Analyzers:
    by_field = {name: named_analyzer(each) for name, each in _by_field(index, "field_analyzers").items()}
    return Analyzers(named_analyzer(index.get("default_analyzer", "standard")), by_field)


def _by_field(parent: dict[str, Any], member: str) -> dict[str, Any]:
    given = parent.get(member, {})
    if not isinstance(given, dict):
        raise BadRequest(f"`{member}` must be an object.")
    return given
