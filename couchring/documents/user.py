"""Who makes a request."""

from msgspec import Struct


class User(Struct, frozen=True):
    name: str | None
    roles: tuple[str, ...] = ()
    handler: str | None = None
    """How the user was identified: `default` (Basic), `cookie`, `proxy` or `jwt`."""

    @property
    def is_admin(self) -> bool:
        """A server admin. Who administers a database is in its `_security`."""
        return "_admin" in self.roles


ANONYMOUS = User(None)

SERVER = User(None, ("_admin",))
"""The server itself, for work that no client asked for."""
