"""The `couchring` command."""

import os
import re
import sys
from importlib import import_module
from typing import NoReturn

import click

from couchring import __version__
from couchring.errors import CouchError

_MODULES = {
    "serve": "serve",
    "dev": "dev",
    **dict.fromkeys(("status", "plan", "jobs"), "status"),
    **dict.fromkeys(("rebalance", "drain", "remove", "reshard"), "reshape"),
    "verify": "verify",
    "orphans": "orphans",
    "deleted": "deleted",
    "disk": "disk",
    "migrate": "migrate",
    **dict.fromkeys(("backup", "restore"), "backup"),
    **dict.fromkeys(("snapshots", "rollback", "holds"), "snapshots"),
    **dict.fromkeys(("import", "export"), "json_files"),
}

_PASSWORD = re.compile(r"(?:[^:]*://)?[^:]*:(?!//)(.+)@", re.DOTALL)
_INTERRUPTED = 130


class _Commands(click.Group):
    """Imports only the command that is run: a node needs none of the tools, and the tools need no node."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        members = vars(import_module(f"couchring.cli.{_MODULES[cmd_name]}")).values()
        return next(each for each in members if isinstance(each, click.Command) and each.name == cmd_name)


@click.group(
    cls=_Commands,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="couchring")
@click.pass_context
def couchring(context: click.Context) -> None:
    """A CouchDB-compatible clustered document database.

    A command that takes a URL logs in with the name and password in it, or else with COUCHDB_USER and
    COUCHDB_PASSWORD.
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def main() -> None:
    try:
        sys.exit(couchring(prog_name="couchring", standalone_mode=False))
    except CouchError as error:
        _fail(str(error.reason))
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "couchring"
        _fail(f"{error.format_message()} See '{command} --help'.", error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", _INTERRUPTED)
    except OSError as error:
        _fail(f"{os.fsdecode(error.filename)}: {error.strerror}" if error.filename else str(error))


def _fail(reason: str, status: int = 1) -> NoReturn:
    # A URL in the wrong place is quoted back, as an unknown command, an extra argument or a missing file.
    for word in sys.argv[1:]:
        if found := _PASSWORD.match(word):
            for form in (found[1], repr(found[1])[1:-1]):
                reason = reason.replace(f":{form}@", ":***@")
    line = "".join(each if each.isprintable() else " " for each in reason)
    click.echo(f"couchring: {line}", err=True)
    sys.exit(status)
