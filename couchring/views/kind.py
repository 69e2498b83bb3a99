"""The kind of index that the `views` of a design document define. Mango's JSON indexes are among them."""

from collections.abc import Mapping
from typing import Any

from couchring.config.values import Config
from couchring.errors import BadRequest
from couchring.indexing.definition import Definition
from couchring.indexing.functions import Functions, Mapper
from couchring.indexing.indexes import Indexes
from couchring.javascript.engine import JavaScript
from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity
from couchring.storage.store import Store
from couchring.views.design import parse_design
from couchring.views.functions import ViewFunctions


class ViewIndexes(Indexes):
    def __init__(
        self,
        store: Store,
        js: JavaScript,
        config: Config,
        env: Environment,
        capacity: Capacity,
        mappers: Mapping[str, Mapper],
    ) -> None:
        """`mappers` are for the languages other than JavaScript."""
        super().__init__(store, env, capacity, js.parallelism)
        self._js, self._config, self._mappers = js, config, mappers

    def defined(self, design: dict[str, Any], partitioned: bool) -> list[Definition]:
        try:
            group = parse_design(design, partitioned=partitioned)
        except BadRequest:
            return []
        return [group.definition] if group.views else []

    def functions(
        self, database_key: bytes, database: str, definition: Definition, design_id: str
    ) -> Functions:
        name = f"{database}/{design_id}"
        return ViewFunctions(self._js, self._mappers, self._config, definition, database_key.hex(), name)
