"""The dashboard's files at `/_utils`, and a user's own Fauxton at `/_fauxton`."""

from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.staticfiles import StaticFiles

from couchring.config.dashboard import FAUXTON_CSP, FAUXTON_DIR
from couchring.errors import NotFound
from couchring.http.request import HttpRequest
from couchring.http.responses import AnyResponse, Response

_OURS = Path(__file__).parent / "static"
_INDEX = "index.html"
_FAUXTON_ASSETS = "dashboard.assets"

# With no trusted types allowed, the browser itself refuses to turn any string into markup or script.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


async def dashboard(request: HttpRequest) -> AnyResponse:
    return _to_directory(request) or await _file(request, _OURS, request.params.get("file", _INDEX), POLICY)


async def favicon(request: HttpRequest) -> AnyResponse:
    return await _file(request, _OURS, "logo.svg", POLICY)


async def fauxton(request: HttpRequest) -> AnyResponse:
    """Only what a Fauxton build consists of, so that a wrong setting publishes no other directory."""
    config = request.config
    if not config[FAUXTON_DIR]:
        raise NotFound("Fauxton is not set up on this node: see [dashboard] fauxton_dir.")
    root, name = Path(config[FAUXTON_DIR]), request.params.get("file", _INDEX)
    if name != _INDEX:
        folder, _, name = name.partition("/")
        if folder != _FAUXTON_ASSETS:
            raise NotFound("No such file.")
        root /= folder
    return _to_directory(request) or await _file(request, root, name, config[FAUXTON_CSP])


def _to_directory(request: HttpRequest) -> Response | None:
    """Both pages find their files and the API by relative URLs, which need the last slash."""
    if "file" in request.params or request.scope["raw_path"].endswith(b"/"):
        return None
    return Response(b"", 301, [(b"location", request.path[0].encode() + b"/")])


async def _file(request: HttpRequest, root: Path, name: str, policy: str) -> AnyResponse:
    try:
        response = await StaticFiles(directory=root, check_dir=False).get_response(name, request.scope)
    except (HTTPException, OSError, ValueError):
        raise NotFound("No such file.") from None
    response.raw_headers += [
        (b"content-security-policy", policy.encode()),
        (b"x-content-type-options", b"nosniff"),
        (b"referrer-policy", b"same-origin"),
        # Checked at each use, so that an upgrade never leaves a browser with a mix of old and new modules.
        (b"cache-control", b"no-cache"),
    ]
    return response
