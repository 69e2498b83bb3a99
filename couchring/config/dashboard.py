"""Settings of the pages that a node serves to a browser."""

from couchring.config.auth import header_text
from couchring.config.setting import Setting

FAUXTON_DIR = Setting(
    "dashboard",
    "fauxton_dir",
    "",
    str,
    "A built Fauxton to serve at `/_fauxton/`: the directory with its `index.html` and `dashboard.assets`.",
)
FAUXTON_CSP = Setting(
    "dashboard",
    "fauxton_csp",
    "default-src 'self'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; font-src 'self' data:; worker-src 'self' blob:; frame-ancestors 'none'",
    header_text,
    "The Content-Security-Policy that Fauxton is served with.",
)
