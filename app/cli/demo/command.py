import sys
from typing import Annotated

import typer


def demo(
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Of the simulated sessions.")] = 1,
    sessions: Annotated[
        int, typer.Option(min=400, max=200_000, help="The most to use; with --staged, the main run's size.")
    ] = 8000,
    staged: Annotated[
        bool, typer.Option("--staged", help="Run a pilot, a tuning, a main run and a validation instead.")
    ] = False,
    browse: Annotated[
        bool | None,
        typer.Option(help="Leave the server up afterwards.", show_default="in a terminal"),
    ] = None,
) -> None:
    """Run an adaptive study on simulated video sessions, on a server of its own, beside the known truth."""
    from app.cli.demo.story import run

    run(seed, sessions, staged, sys.stdin.isatty() and sys.stdout.isatty() if browse is None else browse)
