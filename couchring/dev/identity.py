"""What the local cluster remembers between runs: its secret and its admin's name, but no password."""

import os
import secrets
from pathlib import Path

import msgspec
from msgspec import Struct

from couchring.errors import StartupError


class _Saved(Struct):
    user: str
    internal_port: int


class LocalIdentity:
    def __init__(self, data: Path, internal_port: int) -> None:
        self.secret_file = data / "secret"
        self._file = data / "dev.json"
        self._saved = _Saved("admin", internal_port)
        has_run = self._file.exists()
        if has_run:
            try:
                self._saved = msgspec.json.decode(self._file.read_bytes(), type=_Saved)
            except msgspec.DecodeError as error:
                raise StartupError(
                    f"{self._file} is damaged ({error}). Delete it for a new password."
                ) from None
        if self._saved.internal_port != internal_port:
            raise StartupError(
                f"The etcd members in {data} know each other by their ports. "
                f"Use --internal-port {self._saved.internal_port}, or another --data."
            )
        self.given_password = os.environ.get("COUCHDB_PASSWORD") or None
        self.made_password = None if self.given_password or has_run else secrets.token_hex(10)
        self.user = self._saved.user
        if self.given_password or self.made_password:
            self.user = os.environ.get("COUCHDB_USER") or self.user

    def node_environment(self) -> dict[str, str]:
        """Nodes that are given no password go on with the hash in their catalog."""
        environment = {name: value for name, value in os.environ.items() if name != "COUCHDB_USER"}
        if password := self.given_password or self.made_password:
            environment |= {"COUCHDB_USER": self.user, "COUCHDB_PASSWORD": password}
        return environment | {"COUCHRING_SECRET": self._secret()}

    def save(self) -> None:
        """Call it once the password has been shown, so that a failed first start locks nobody out."""
        self._saved.user = self.user
        _write_private(self._file, msgspec.json.encode(self._saved))

    def _secret(self) -> str:
        if given := os.environ.get("COUCHRING_SECRET"):
            _write_private(self.secret_file, given.encode())
        elif not self.secret_file.exists():
            _write_private(self.secret_file, secrets.token_hex(32).encode())
        return self.secret_file.read_text().strip()


def _write_private(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".new")
    draft.touch(mode=0o600)
    draft.write_bytes(content)
    draft.replace(path)
