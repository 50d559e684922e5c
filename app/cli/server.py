"""Start the API, and the pool unless one is already running elsewhere."""

import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import uvicorn
from uvicorn.supervisors import Multiprocess

from app.base.jobs.supervisor import Node, local_pool, supervise
from app.base.jobs.tls import require_certificate
from app.base.logs import configure_logging
from app.base.settings import Settings
from app.base.startup import prepare_server
from mixwell.errors import Invalid

_DRAIN_SECONDS = 20


def serve(settings: Settings, host: str, port: int, workers: int | None, processes: int) -> None:
    configure_logging(settings.log_level)
    with ExitStack() as stack:
        listener = stack.enter_context(listen(host, port))
        prepare_server(settings)
        stack.enter_context(_exiting_on_signal())
        if settings.scheduler is None:
            # The API processes read their settings afresh.
            os.environ["MIXWELL_SCHEDULER"] = stack.enter_context(local_pool(workers))
        if processes > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(tempfile.TemporaryDirectory())
        shown = f"[{host}]" if ":" in host else host
        print(f"Mixwell is starting on http://{shown}:{listener.getsockname()[1]}", flush=True)
        _run_api(listener, processes)


def run_nodes(settings: Settings, nodes: Sequence[Node]) -> None:
    """Keep these processes running until a signal comes."""
    configure_logging(settings.log_level)
    require_certificate(settings.certificate)
    with _exiting_on_signal(), supervise(nodes):
        threading.Event().wait()


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "Unknown host"
        raise Invalid(
            f"Cannot listen on {host}:{port} ({reason}): choose another --port or --host."
        ) from None
    listener.set_inheritable(True)
    return listener


@contextmanager
def _exiting_on_signal() -> Iterator[None]:
    """uvicorn drains, then raises the signal again. That must unwind this process, not kill it."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with suppress(KeyboardInterrupt):
        yield


def _run_api(listener: socket.socket, processes: int) -> None:
    config = uvicorn.Config(
        "app.main:create_app",
        factory=True,
        workers=processes,
        lifespan="on",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=75,  # longer than a load balancer's usual 60, so that it is the one to close
        timeout_graceful_shutdown=_DRAIN_SECONDS,
        timeout_worker_healthcheck=60,
    )
    if processes > 1:
        parent = _ApiProcesses(config, sockets=[listener])
        parent.run()
        started = parent.signalled
    else:
        server = uvicorn.Server(config)
        server.run([listener])
        started = server.started
    if not started:
        raise Invalid("The API could not start: the log above has the cause.")


class _ApiProcesses(Multiprocess):
    signalled = False  # otherwise it stopped because a process failed to start

    def handle_signals(self) -> None:
        super().handle_signals()
        self.signalled = self.should_exit.is_set()

    def keep_subprocess_alive(self) -> None:
        # With the child's end of its pipe open here, a death during a health check goes unseen for a minute.
        for process in self.processes:
            process.child_conn.close()
        super().keep_subprocess_alive()

    def terminate_all(self) -> None:
        # While any process holds the listener, the kernel accepts calls that nobody will answer.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()
