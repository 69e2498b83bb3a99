"""Every route, with who may call it. A route cannot be made without saying so."""

from couchring.api import attachments, bulk, changes, databases, documents, listings, mango, server, views

ROUTES = [
    *server.ROUTES,
    *databases.ROUTES,
    *documents.ROUTES,
    *attachments.ROUTES,
    *bulk.ROUTES,
    *listings.ROUTES,
    *changes.ROUTES,
    *views.ROUTES,
    *mango.ROUTES,
]
