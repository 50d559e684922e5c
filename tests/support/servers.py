"""Servers that tests set up on loopback: Mixwell with no pool, PgBouncer, and a receiver of webhooks."""

import os
import shutil
import subprocess
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psycopg

from app.base.jobs.tls import ensure_certificate
from app.cli.launch import launch
from benchmarks.postgres import free_port
from tests.support.api import eventually
from tests.support.needs import missing


def without_pool(folder, url=None, args=(), **settings):
    """A server whose scheduler is not there: assignment must not need one."""
    ensure_certificate(folder / "pool.pem")
    env = {"MIXWELL_SCHEDULER": f"127.0.0.1:{free_port()}", "MIXWELL_DATABASE_URL": url or ""}
    env |= {f"MIXWELL_{name.upper()}": str(value) for name, value in settings.items()}
    return launch(folder, env=env, args=args, pool=False)


@contextmanager
def pgbouncer(postgres, folder):
    """In transaction mode. Yields a function that gives a database's address through it."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    program, port = program or missing("PgBouncer is not installed"), free_port()
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=mixwell\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = any\npool_mode = transaction\ndefault_pool_size = 3\n"
    )

    def through(url):
        return url.replace(f":{postgres.port}/", f":{port}/")

    def answers():
        with suppress(psycopg.OperationalError), psycopg.connect(through(postgres.url())):
            return True

    user = ["--user", "nobody"] if os.geteuid() == 0 else []
    with subprocess.Popen([program, "--quiet", *user, folder / "pgbouncer.ini"]) as process:
        try:
            eventually(answers)
            yield through
        finally:
            process.kill()


@dataclass(frozen=True)
class Received:
    path: str
    headers: dict
    body: bytes


class _Record(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        call = Received(self.path, {name.lower(): value for name, value in self.headers.items()}, body)
        self.server.calls.append(call)
        with suppress(OSError):
            self.send_response(self.server.answer(call))
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def webhook_receiver(answer=lambda call: 200, tls=None):
    """It has a `url`, and `calls` so far. The server needs MIXWELL_WEBHOOK_NETWORKS=127.0.0.0/8."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Record) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.answer, server.calls, server.url = answer, [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
