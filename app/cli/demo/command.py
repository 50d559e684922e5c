import sys
from typing import Annotated

import typer


def demo(
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Of the simulated sessions.")] = 1,
    sessions: Annotated[
        int, typer.Option(min=400, max=200_000, help="The main run's size. The pilot has half as many.")
    ] = 8000,
    browse: Annotated[
        bool | None,
        typer.Option(help="Leave the server up afterwards.", show_default="in a terminal"),
    ] = None,
) -> None:
    """Run a whole study on simulated video sessions, on a server of its own, beside the known truth."""
    from app.cli.demo.story import run

    run(seed, sessions, sys.stdin.isatty() and sys.stdout.isatty() if browse is None else browse)
