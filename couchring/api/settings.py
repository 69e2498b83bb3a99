"""Settings: `/_node/{node}/_config` for one node, and `/_cluster/config` for the defaults of all."""

from couchring.api.nodes import ask
from couchring.api.request import Request
from couchring.api.responses import AnyResponse, json_response, ok
from couchring.api.router import Route
from couchring.auth.access import Access
from couchring.auth.settings import ChangeSetting, ReadSettings, ReloadSettings, unknown_setting
from couchring.config.http import MAX_SETTING_BYTES
from couchring.errors import BadRequest


async def read(request: Request) -> AnyResponse:
    params = request.params
    if "node" in params:
        values = await ask(request, ReadSettings())
    else:
        values = request.services.auth.settings.defaults()
    if "section" not in params:
        return json_response(values)
    keys = values.get(params["section"], {})
    if "key" not in params:
        return json_response(keys)
    if params["key"] not in keys:
        raise unknown_setting()
    return json_response(keys[params["key"]])


async def change(request: Request) -> AnyResponse:
    """Answers with the value before."""
    section, key = request.params["section"], request.params["key"]
    text = await _new_text(request) if request.method == "PUT" else None
    if "node" not in request.params:
        return json_response(await request.services.auth.settings.change_default(section, key, text))
    keep = request.header(b"x-couch-persist") != "false"
    return json_response(await ask(request, ChangeSetting(section, key, text, keep)))


async def _new_text(request: Request) -> str:
    await request.body(MAX_SETTING_BYTES)
    text = await request.json()
    if not isinstance(text, str):
        raise BadRequest("a JSON string expected")
    return text.strip()


async def reload(request: Request) -> AnyResponse:
    await ask(request, ReloadSettings())
    return ok()


ROUTES = [Route("POST", "/_node/{node}/_config/_reload", reload, Access.SERVER_ADMIN)] + [
    Route(methods, root + tail, handler, Access.SERVER_ADMIN)
    for root in ("/_node/{node}/_config", "/_cluster/config")
    for methods, tail, handler in (
        ("GET", "", read),
        ("GET", "/{section}", read),
        ("GET", "/{section}/{key}", read),
        ("PUT DELETE", "/{section}/{key}", change),
    )
]
