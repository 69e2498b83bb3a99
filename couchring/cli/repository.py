"""The options that name a backup repository, and a time in it."""

import os
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

import click

from couchring.terminal import Failed
from couchring.transfer.repository.objects import PASSPHRASE_VARIABLE, RepositoryAddress

F = TypeVar("F", bound=Callable[..., Any])

_AGE = re.compile(r"([0-9]{1,6}) ?([smhdw])")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


class Moment(click.ParamType):  # type: ignore[type-arg]  # Generic only in later releases of click.
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> datetime:
        try:
            if age := _AGE.fullmatch(value):
                return datetime.now(UTC) - timedelta(seconds=int(age[1]) * _SECONDS[age[2]])
            # Without an offset it is this machine's local time.
            return datetime.fromisoformat(value).astimezone(UTC)
        except (ValueError, OverflowError):
            self.fail(
                f"{value!r} is neither a time like 2026-03-01T14:30:00Z nor an age like 90m, 12h or 30d."
            )


at_option = click.option(
    "--at", type=Moment(), help="Use the last snapshot at or before this time, or this long ago, as in 12h."
)


def repository_options(command: F) -> F:
    repo = click.option("--repo", metavar="DIR|s3://...", help="A repository of incremental backups.")
    passphrase = click.option(
        "--passphrase-file",
        type=click.Path(dir_okay=False, path_type=Path),
        help=f"Has the repository's passphrase. It may be in {PASSPHRASE_VARIABLE} instead.",
    )
    return repo(passphrase(command))


def address_of(repo: str, passphrase_file: Path | None) -> RepositoryAddress:
    if passphrase_file is None:
        passphrase = os.environb.get(PASSPHRASE_VARIABLE.encode())
    else:
        passphrase = passphrase_file.read_bytes().removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    if passphrase == b"":
        raise Failed(f"the passphrase in {passphrase_file or PASSPHRASE_VARIABLE} is empty")
    return RepositoryAddress(repo, passphrase)


def require_one(file: str | None, repo: str | None, **only_for_repo: object) -> None:
    if (file is None) == (repo is None):
        raise click.UsageError("Give either FILE or --repo.")
    if repo is None and (given := [name for name, value in only_for_repo.items() if value]):
        raise click.UsageError(f"--{given[0].replace('_', '-')} goes only with --repo.")
