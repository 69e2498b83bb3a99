"""Settings: `/_node/{node}/_config` for one node, and `/_cluster/config` for the defaults of all."""

import logging
from urllib.parse import quote

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.api.server.nodes import NodeRoutes
from couchring.auth.access import Access
from couchring.cluster.releases import Releases
from couchring.cluster.settings import (
    ChangeSetting,
    DescribeSettings,
    ReadSettings,
    ReloadSettings,
    Settings,
    unknown_setting,
)
from couchring.config.http import MAX_SETTING_BYTES
from couchring.config.ini import ineffective_keys
from couchring.errors import BadRequest, NotFound, Unavailable
from couchring.http.responses import AnyResponse, error_response, json_response, ok

log = logging.getLogger(__name__)

_DESCRIBING_PROTOCOL = 2
_SHOWN_CHARACTERS = 100
"""Of a section or key in a header, which proxies allow only a few kilobytes."""


class SettingsRoutes:
    def __init__(self, settings: Settings, node_routes: NodeRoutes, releases: Releases) -> None:
        self._releases = releases
        self._settings = settings
        self._node_routes = node_routes

    def routes(self) -> list[Route]:
        return [
            Route("POST", "/_node/{node}/_config/_reload", self.reload, Access.SERVER_ADMIN),
            Route("GET", "/_node/{node}/_settings", self.describe, Access.SERVER_ADMIN),
        ] + [
            Route(methods, root + tail, handler, Access.SERVER_ADMIN)
            for root in ("/_node/{node}/_config", "/_cluster/config")
            for methods, tail, handler in (
                ("GET", "", self.read),
                ("GET", "/{section}", self.read),
                ("GET", "/{section}/{key}", self.read),
                ("PUT DELETE", "/{section}/{key}", self.change),
            )
        ]

    async def read(self, request: Request) -> AnyResponse:
        params = request.params
        if "node" in params:
            values = await self._node_routes.ask(request, ReadSettings())
        else:
            values = self._settings.defaults()
        if "section" not in params:
            return json_response(values)
        keys = values.get(params["section"], {})
        if "key" not in params:
            return json_response(keys)
        if params["key"] not in keys:
            raise unknown_setting()
        return json_response(keys[params["key"]])

    async def describe(self, request: Request) -> AnyResponse:
        node = self._node_routes.name_in(request)
        if not self._releases.speaks(node, _DESCRIBING_PROTOCOL):
            reason = f"Node {node} must be upgraded before it can say where its settings come from."
            raise Unavailable(reason, error="upgrade_required")
        described = await self._node_routes.ask(request, DescribeSettings())
        return json_response({"node": node, "settings": described})

    async def change(self, request: Request) -> AnyResponse:
        """Answers with the value before."""
        section, key = request.params["section"], request.params["key"]
        text = await _new_text(request) if request.method == "PUT" else None
        response: AnyResponse
        if "node" in request.params:
            keep = request.header(b"x-couch-persist") != "false"
            response = json_response(
                await self._node_routes.order(request, ChangeSetting(section, key, text, keep))
            )
        else:
            response = await self._change_default(request, section, key, text)
        if text and ineffective_keys({section: {key: text}}):
            _warn(response, f"{_shown(section, key)} is not a known setting, and has no effect")
        return response

    async def reload(self, request: Request) -> AnyResponse:
        await self._node_routes.order(request, ReloadSettings())
        return ok()

    async def _change_default(
        self, request: Request, section: str, key: str, text: str | None
    ) -> AnyResponse:
        """Programs read the body as the value before, so the nodes that differ are named in headers."""
        settings = self._settings
        try:
            response = json_response(await settings.change_default(section, key, text))
        except NotFound as error:
            response = error_response(error)
        exceptions = await settings.exceptions_to(section, key)
        for header, nodes, what in (
            (b"x-couchring-overridden-by", exceptions.overriding, "is overridden on"),
            (b"x-couchring-unconfirmed", exceptions.down, "may be overridden on nodes that are down:"),
        ):
            if nodes:
                response.raw_headers.append((header, ", ".join(nodes).encode()))
                _warn(response, f"{_shown(section, key)} {what} {', '.join(nodes)}")
        return response


def _shown(section: str, key: str) -> str:
    return f"[{quote(section[:_SHOWN_CHARACTERS], ':@')}] {quote(key[:_SHOWN_CHARACTERS], ':@')}"


def _warn(response: AnyResponse, text: str) -> None:
    log.warning("%s", text)
    response.raw_headers.append((b"warning", f'299 couchring "{text}"'.encode()))


async def _new_text(request: Request) -> str:
    await request.body(MAX_SETTING_BYTES)
    text = await request.json()
    if not isinstance(text, str):
        raise BadRequest("a JSON string expected")
    return text.strip()
