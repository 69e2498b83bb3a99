"""What a replication is asked to do, read from a `_replicate` request or a replication document."""

import hashlib
import re
from typing import Any, TypeVar
from urllib.parse import unquote

import msgspec

from couchring.config import replicator as settings
from couchring.config.setting import Setting
from couchring.config.values import Config
from couchring.documents import json
from couchring.errors import BadRequest
from couchring.replicator.endpoint import Endpoint, parse_endpoint

T = TypeVar("T")

Seq = Any
"""A position in the source's changes. Any JSON value: servers have used numbers, arrays and strings."""

_KINDS = {bool: "a boolean", dict: "a JSON object", list: "an array", str: "a string"}
_AT_LEAST = {settings.CHECKPOINT_INTERVAL: 1, settings.RETRIES_PER_REQUEST: 0}
"""CouchDB runs a job that has zero or less for one of these. Here that stands for the least there is."""


class Spec(msgspec.Struct, frozen=True, kw_only=True):
    source: Endpoint
    target: Endpoint
    continuous: bool
    create_target: bool
    create_target_params: dict[str, str]
    winning_revs_only: bool
    since_seq: Seq
    filter: str | None
    query_params: dict[str, str]
    selector: dict[str, Any] | None
    doc_ids: list[str] | None
    use_checkpoints: bool
    use_bulk_get: bool
    checkpoint_interval: int
    """Milliseconds."""
    connection_timeout: int
    """Milliseconds."""
    retries_per_request: int
    http_connections: int
    worker_processes: int
    worker_batch_size: int

    @property
    def filtered(self) -> bool:
        """Whether the source may leave changes out. A query in its address can name a filter too."""
        choices = self.doc_ids, self.selector, self.filter
        return any(choice is not None for choice in choices) or "filter=" in self.source.query.lower()

    @property
    def filter_function(self) -> tuple[str, str] | None:
        """The id of the design document and the name of the function, unless the filter is a built-in one."""
        if self.filter is None or self.filter.startswith("_"):
            return None
        design, _, name = self.filter.partition("/")
        return f"_design/{design}", name


def parse_spec(fields: dict[str, Any], config: Config) -> Spec:
    """Unknown fields are the user's own, and are passed over. `config` has the defaults."""
    proxy = _field(fields, "proxy", str)
    source_proxy, target_proxy = _field(fields, "source_proxy", str), _field(fields, "target_proxy", str)
    if proxy and (source_proxy or target_proxy):
        raise BadRequest("`proxy` is mutually exclusive with `source_proxy` and `target_proxy`")
    spec = Spec(
        source=parse_endpoint("source", fields.get("source"), proxy or source_proxy, config),
        target=parse_endpoint("target", fields.get("target"), proxy or target_proxy, config),
        continuous=flag(fields, "continuous"),
        create_target=flag(fields, "create_target"),
        create_target_params=_parameters(fields, "create_target_params"),
        winning_revs_only=flag(fields, "winning_revs_only"),
        since_seq=fields.get("since_seq"),
        filter=_field(fields, "filter", str),
        query_params=_parameters(fields, "query_params"),
        selector=_field(fields, "selector", dict),
        doc_ids=_doc_ids(fields),
        use_checkpoints=_uses_checkpoints(fields, config),
        use_bulk_get=flag(fields, "use_bulk_get", config[settings.USE_BULK_GET]),
        checkpoint_interval=_number(fields, settings.CHECKPOINT_INTERVAL, config),
        connection_timeout=_number(fields, settings.CONNECTION_TIMEOUT, config),
        retries_per_request=_number(fields, settings.RETRIES_PER_REQUEST, config),
        http_connections=_number(fields, settings.HTTP_CONNECTIONS, config),
        worker_processes=min(_number(fields, settings.WORKER_PROCESSES, config), settings.MAX_WORKERS),
        worker_batch_size=min(_number(fields, settings.WORKER_BATCH_SIZE, config), settings.MAX_BATCH_SIZE),
    )
    _check_filter(spec)
    return spec


def replication_id(spec: Spec, server_uuid: str, filter_code: str | None) -> str:
    """Equal for jobs that copy the same revisions. What comes before any `+` names the checkpoints."""
    essence = [
        server_uuid,
        spec.source.identity(),
        spec.target.identity(),
        filter_code or spec.filter,
        spec.filter and spec.query_params,
        spec.selector,
        spec.doc_ids,
        spec.winning_revs_only,
        spec.since_seq,
    ]
    base = hashlib.sha256(msgspec.json.encode(essence, order="sorted")).hexdigest()[:32]
    return base + "+continuous" * spec.continuous + "+create_target" * spec.create_target


def as_parameter(value: Any) -> str:
    """A JSON value as it goes in a query string."""
    return value if isinstance(value, str) else json.encode(value).decode()


def flag(fields: dict[str, Any], name: str, default: bool = False) -> bool:
    value = _field(fields, name, bool)
    return default if value is None else value


def _field(fields: dict[str, Any], name: str, kind: type[T]) -> T | None:
    value = fields.get(name)
    if value is not None and not isinstance(value, kind):
        raise BadRequest(f"parameter `{name}` must be {_KINDS[kind]}")
    return value


def _uses_checkpoints(fields: dict[str, Any], config: Config) -> bool:
    """CouchDB takes any value here, and only `false` turns them off."""
    value = fields.get("use_checkpoints")
    return config[settings.USE_CHECKPOINTS] if value is None else value is not False


def _number(fields: dict[str, Any], setting: Setting[int], config: Config) -> int:
    if fields.get(setting.key) is None:
        return config[setting]
    text = as_parameter(fields[setting.key]).removeprefix("+")
    if setting in _AT_LEAST and re.fullmatch(r"0+|-[0-9]+", text):
        return _AT_LEAST[setting]
    try:
        return setting.parse(text)
    except ValueError as expected:
        raise BadRequest(f"parameter `{setting.key}` must be {expected}") from None


def _parameters(fields: dict[str, Any], name: str) -> dict[str, str]:
    return {key: as_parameter(value) for key, value in (_field(fields, name, dict) or {}).items()}


def _doc_ids(fields: dict[str, Any]) -> list[str] | None:
    ids = _field(fields, "doc_ids", list)
    if ids is None:
        return None
    if not all(isinstance(doc_id, str) for doc_id in ids):
        raise BadRequest("parameter `doc_ids` must be an array of strings")
    # CouchDB takes the ids as percent-encoded. An id that really has "%41" in it must not be lost to that.
    return sorted({*ids, *map(unquote, ids)})


def _check_filter(spec: Spec) -> None:
    if sum(choice is not None for choice in (spec.doc_ids, spec.filter, spec.selector)) > 1:
        raise BadRequest("`doc_ids`, `filter` and `selector` are mutually exclusive")
    if spec.filter == "_view" and "/" not in spec.query_params.get("view", ""):
        raise BadRequest("the filter `_view` needs a `view` in `query_params`, as `ddocname/viewname`")
    if spec.filter_function is not None and (
        spec.filter_function[0] == "_design/" or not spec.filter_function[1]
    ):
        raise BadRequest("Invalid filter. Must match `ddocname/filtername`.")
