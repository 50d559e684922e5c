"""Keeps the pool's processes alive.

Dask workers exit with status 0 when they lose their scheduler, so any exit is followed by a restart.
"""

import logging
import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from app.base.periodic import Periodic

logger = logging.getLogger(__name__)

Node = tuple[str, ...]

_LOOPBACK = "127.0.0.1"
# Each worker is one core's worth; numerical libraries would otherwise each start a thread per core.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def scheduler_node(address: str) -> Node:
    return ("scheduler", address)


def worker_nodes(
    address: str, host: str, count: int | None, port: int = 0, advertised: str = ""
) -> list[Node]:
    """By default one worker for each core, up to 8. They listen on `port` and those after it, or on any."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    ports = [port and port + index for index in range(count or min(cores or 1, 8))]
    return [("worker", address, host, str(port), advertised) for port in ports]


@contextmanager
def local_pool(workers: int | None = None) -> Iterator[str]:
    """Run a scheduler and workers on this host. Yields the scheduler's address."""
    with socket.create_server((_LOOPBACK, 0)) as probe:
        address = f"tls://{_LOOPBACK}:{probe.getsockname()[1]}"
    with supervise([scheduler_node(address), *worker_nodes(address, _LOOPBACK, workers)]):
        yield address


@contextmanager
def supervise(nodes: Sequence[Node]) -> Iterator[None]:
    processes = [_start(node) for node in nodes]

    def restart_ended() -> None:
        for index, process in enumerate(processes):
            if process.poll() is not None:
                logger.warning(
                    "restarting a %s that ended with status %s", nodes[index][0], process.returncode
                )
                process.communicate()
                processes[index] = _start(nodes[index])

    try:
        with Periodic("supervisor", 0.5, restart_ended):
            yield
    finally:
        for process in reversed(processes):  # they hold nothing that is not in the database
            process.kill()
            process.communicate()


def _start(node: Node) -> subprocess.Popen[bytes]:
    # With -P and this process's own path, it imports the same `app`, whatever the working directory holds.
    command = [sys.executable, "-P", "-m", f"{__package__}.node", *node]
    env = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # Its own group keeps Ctrl-C away. In its own session, Linux would ignore its niceness.
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=env, process_group=0)
