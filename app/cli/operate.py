"""The commands that run the service."""

from pathlib import Path
from typing import Annotated

import typer

from mixwell.errors import Invalid

Port = Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Worker processes; one per core, up to 8, by default.")
]


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Port = 8000,
    workers: Workers = None,
    processes: Annotated[int, typer.Option(min=1, help="API processes.")] = 1,
) -> None:
    """Migrate the database, then start the API, the dashboard and the worker pool."""
    from app.base.settings import load_settings
    from app.cli import server

    server.serve(load_settings(), host, port, workers, processes)


def scheduler(
    host: Annotated[str, typer.Option(help="The address to listen on. Keep it private.")] = "127.0.0.1",
    port: Port = 8786,
) -> None:
    """Run the pool's scheduler, for API processes and workers on other hosts."""
    from app.base.jobs.supervisor import scheduler_node
    from app.base.settings import load_settings
    from app.cli.server import listen, run_nodes

    listen(host, port).close()
    run_nodes(load_settings(), [scheduler_node(f"tls://{host}:{port}")])


def worker(
    host: Annotated[
        str | None, typer.Option(help="This host's address; by default, the one that reaches the scheduler.")
    ] = None,
    workers: Workers = None,
    port: Annotated[
        int, typer.Option(min=0, max=65000, help="The first worker's port; the others follow. 0 takes any.")
    ] = 0,
    advertise: Annotated[
        str | None, typer.Option(help="The host by which the scheduler reaches those ports, behind NAT.")
    ] = None,
) -> None:
    """Run workers for the scheduler at MIXWELL_SCHEDULER. They need the API's data folder and database."""
    from app.base.jobs.supervisor import worker_nodes
    from app.base.settings import load_settings
    from app.cli.server import listen, run_nodes

    settings = load_settings()
    if settings.scheduler is None:
        raise Invalid("MIXWELL_SCHEDULER is not set: set it to the scheduler's address, as tls://HOST:8786.")
    if advertise and not port:
        raise Invalid("--advertise needs --port, so that the ports can be forwarded: add it.")
    if host:
        listen(host, port).close()
    run_nodes(settings, worker_nodes(settings.scheduler, host or "", workers, port, advertise or ""))


def certs(
    out: Annotated[
        Path | None, typer.Option(help="MIXWELL_TLS_FILE, or pool.pem in the data folder, by default.")
    ] = None,
) -> None:
    """Make the certificate that the scheduler, the workers and the API share, unless it exists."""
    from app.base.jobs.tls import ensure_certificate
    from app.base.settings import load_settings

    path = out or load_settings().certificate
    ensure_certificate(path)
    typer.echo(
        f"The pool's certificate is {path}. Whoever holds it can run code on the workers: keep it secret."
    )


def backup(file: Annotated[Path, typer.Argument(help="The archive to write.")]) -> None:
    """Save the database and the datasets to one file. The server may be running."""
    from app.base.settings import load_settings
    from app.cli.backups import write_backup

    write_backup(load_settings(), file)
    typer.echo(f"Saved to {file}.")


def restore(file: Annotated[Path, typer.Argument(help="An archive from `mixwell backup`.")]) -> None:
    """Restore a backup into an empty database and data folder."""
    from app.base.settings import load_settings
    from app.cli.backups import restore_backup

    restore_backup(load_settings(), file)
    typer.echo(f"Restored from {file}.")
