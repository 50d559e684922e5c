"""The `mixwell` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import sys
from typing import Annotated

import typer

from app.cli.analyze import analyze
from app.cli.demo.command import demo
from app.cli.flags import RefusesRepeats, WarnsOfRepeats
from app.cli.keys import keys
from app.cli.operate import backup, certs, restore, scheduler, serve, worker
from app.cli.tune import tune
from mixwell import __version__
from mixwell.errors import MixwellError

cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, serve, analyze, tune, scheduler, worker, certs, backup, restore):
    cli.command(cls=RefusesRepeats if command in (analyze, tune) else WarnsOfRepeats)(command)
cli.add_typer(keys, name="keys")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mixwell {__version__}")
        raise typer.Exit


@cli.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Design, assign and analyse experiments whose units affect each other."""


def main() -> None:
    try:
        cli(prog_name="mixwell")
    except MixwellError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        if error.filename is None:
            raise
        sys.exit(
            f"Error: {error.filename} cannot be used ({error.strerror}): check the path and its permissions."
        )
