"""The `couchring` command."""

import sys

import click

from couchring import __version__
from couchring.cli.dev import dev
from couchring.cli.serve import serve
from couchring.errors import CouchError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="couchring")
def couchring() -> None:
    """A CouchDB-compatible clustered document database."""


couchring.add_command(serve)
couchring.add_command(dev)


def main() -> None:
    try:
        couchring(prog_name="couchring")
    except CouchError as error:
        click.echo(f"couchring: {error.reason}", err=True)
        sys.exit(1)
