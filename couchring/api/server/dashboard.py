"""The routes of the dashboard."""

from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.dashboard.files import dashboard, fauxton, favicon

# Open even under `require_valid_user`: the files hold no data, and the login form is among them.
ROUTES = [
    Route("GET", pattern, handler, Access.LOGIN)
    for pattern, handler in (
        ("/_utils", dashboard),
        ("/_utils/{*file}", dashboard),
        ("/favicon.ico", favicon),
        ("/_fauxton", fauxton),
        ("/_fauxton/{*file}", fauxton),
    )
]
