"""Runs many seeds, or shows one."""

import gc
import sys
import time

import click

from tests.simulation.faults import NAMES as FAULTS
from tests.simulation.run import simulate
from tests.simulation.sharing import simulate_sharing
from tests.simulation.topology import NAMES as CHANGES


def _names(text: str | None, known: tuple[str, ...]) -> list[str] | None:
    names = None if text is None else text.replace(",", " ").split()
    if unknown := [name for name in names or () if name not in known]:
        raise click.UsageError(f"{unknown[0]} is not one of {', '.join(known)}")
    return names


@click.command()
@click.option("--first", default=0, help="The first seed.")
@click.option("--seeds", default=1000, help="How many to run.")
@click.option("--show", type=int, metavar="SEED", help="Print all that happens in one run.")
@click.option("--faults", metavar="NAME,...", help="These kinds of fault, whatever the seed would choose.")
@click.option("--changes", metavar="NAME,...", help="These changes of topology, in this order.")
@click.option("--sharing", is_flag=True, help="Members of a database with access by document instead.")
def main(
    first: int, seeds: int, show: int | None, faults: str | None, changes: str | None, sharing: bool
) -> None:
    """Run whole clusters under faults, and check every promise."""
    only = _names(faults, FAULTS), _names(changes, (*CHANGES, "rescale"))
    run = simulate_sharing if sharing else simulate
    if show is not None:
        verdict = run(show, *only)
        click.echo("\n".join(verdict.history.transcript()))
        for name, found in verdict.findings.items():
            click.echo("\n".join(f"{name}: {each}" for each in found[:5]))
        sys.exit(bool(verdict.findings))
    gc.freeze()
    failed = requests = 0
    for done, seed in enumerate(range(first, first + seeds), 1):
        verdict = run(seed, *only)
        requests += len(verdict.history.exchanges)
        if verdict.findings:
            failed += 1
            click.echo(verdict)
        if done % 100 == 0 or done == seeds:
            click.echo(
                f"{done} seeds, {failed} failed, {requests} requests, {time.process_time():.0f} s of CPU"
            )
    sys.exit(bool(failed))


main()
