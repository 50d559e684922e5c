"""One Dask process. Its arguments are `scheduler ADDRESS`, or `worker ADDRESS HOST PORT ADVERTISED`."""

import asyncio
import logging
import os
import sys
import threading
import time
from typing import Any

import dask
from distributed import Scheduler, Worker
from distributed.comm.addressing import get_address_host, unparse_host_port
from distributed.comm.core import Comm, connect
from distributed.utils import get_ip

from app.base.jobs.tls import security
from app.base.logs import configure_logging
from app.base.settings import Settings, load_settings

logger = logging.getLogger("app.pool")

_CONFIG = {
    # Dask opens an HTTP listener even with no dashboard. It gets no routes, and loopback only.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A worker's death goes straight to the job, which counts attempts in the database.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.scheduler.worker-ttl": "120s",
    # Chunks are short, so an idle worker must take over a waiting one soon or not at all.
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "60s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_LOOPBACK = "127.0.0.1:0"
_WORKER_NICENESS = 10
_REACH_SECONDS = 5


class _CheckingScheduler(Scheduler):
    """Admits only workers that it can connect to. Any other would take work and never hand back a result."""

    async def add_worker(self, comm: Comm, **worker: Any) -> None:
        try:
            probe = await connect(worker["address"], _REACH_SECONDS, **self.connection_args)
        except OSError:
            message = (
                f"The scheduler cannot reach the worker at {worker['address']}: open that port to it, "
                "or set --host, --port or --advertise on `mixwell worker`."
            )
            logger.error(message)
            await comm.write({"status": "error", "message": message, "time": time.time()})
        else:
            await probe.close()
            await super().add_worker(comm, **worker)


async def _run_scheduler(settings: Settings, address: str) -> None:
    tls = security(settings.certificate)
    async with _CheckingScheduler(
        host=address, security=tls, dashboard=False, dashboard_address=_LOOPBACK
    ) as scheduler:
        await scheduler.finished()


async def _run_worker(settings: Settings, address: str, host: str, port: str, advertised: str) -> None:
    if hasattr(os, "nice"):
        os.nice(_WORKER_NICENESS)  # on a shared machine, assignment comes first
    async with Worker(
        address,
        # Always a host: without one, Dask may probe a public address, and listens on every interface.
        host=host or get_ip(get_address_host(address)),
        port=int(port),
        contact_address=f"tls://{unparse_host_port(advertised, int(port))}" if advertised else None,
        protocol="tls",
        security=security(settings.certificate),
        nthreads=1,
        memory_limit=0,  # chunks bound their own memory; Dask's limit would pause the worker for good
        dashboard=False,
        dashboard_address=_LOOPBACK,
    ) as worker:
        await worker.finished()


def _exit_with_parent() -> None:
    """The parent holds standard input open, so this ends however the parent does, `kill -9` included."""
    os.read(0, 1)
    os._exit(0)


def main(role: str, *args: str) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    settings = load_settings()
    configure_logging(settings.log_level)
    dask.config.set(_CONFIG)
    asyncio.run(_run_scheduler(settings, *args) if role == "scheduler" else _run_worker(settings, *args))


if __name__ == "__main__":
    main(*sys.argv[1:])
    os._exit(0)  # a worker that lost its scheduler may be deep in a chunk that nobody will collect
