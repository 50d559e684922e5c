"""A private PostgreSQL cluster in a temporary folder, for tests and benchmarks.

It needs only PostgreSQL's programs: no running server, no password, and it can be stopped at will.
"""

import itertools
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psycopg

_PORTS = itertools.count(20_000 + os.getpid() % 24 * 500)


def find_programs() -> Path | None:
    """MIXWELL_TEST_POSTGRES_BIN if it is set; else the PATH, then where Debian keeps them."""
    if stated := os.environ.get("MIXWELL_TEST_POSTGRES_BIN"):
        return Path(stated) if (Path(stated) / "initdb").exists() else None
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


def free_port() -> int:
    """A new one each time, and below those that the system hands out, so that it stays free."""
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := next(_PORTS))):
            return port


@dataclass(frozen=True)
class Postgres:
    programs: Path
    folder: Path
    port: int
    durable: bool

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://mixwell@127.0.0.1:{self.port}/{database}"

    def create_database(self, template: str = "template1") -> str:
        name = f"db_{secrets.token_hex(6)}"
        with psycopg.connect(self.url(), autocommit=True) as conn:
            conn.execute(f"CREATE DATABASE {name} TEMPLATE {template}".encode())
        return self.url(name)

    def start(self) -> None:
        options = f"-h 127.0.0.1 -p {self.port} -k '' -c fsync={self.durable}"
        self.run("pg_ctl", "start", "--wait", "--log", str(self.folder / "log"), "-o", options)

    def stop(self, check: bool = True) -> None:
        self.run("pg_ctl", "stop", "--mode", "immediate", check=check)

    def run(self, program: str, *args: str, check: bool = True) -> None:
        command = [str(self.programs / program), "-D", str(self.folder / "data"), *args]
        subprocess.run(command, user=_user(), cwd=self.folder, check=check, capture_output=True)


@contextmanager
def private_postgres(programs: Path, durable: bool = False) -> Iterator[Postgres]:
    with tempfile.TemporaryDirectory(prefix="mixwell-postgres-") as folder:
        if user := _user():
            shutil.chown(folder, user)
        postgres = Postgres(programs, Path(folder), free_port(), durable)
        postgres.run(
            "initdb", "--username=mixwell", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"
        )
        postgres.start()
        try:
            yield postgres
        finally:
            postgres.stop(check=False)


def _user() -> str | None:
    return "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
