"""A private MariaDB server in a temporary folder, for tests and benchmarks."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.postgres import free_port

_START_SECONDS = 60


def find_server() -> str | None:
    return shutil.which("mariadbd", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


@contextmanager
def private_mariadb(server: str, *options: str) -> Iterator[str]:
    """The URL of its one database. It has no accounts, so it takes any user and password."""
    with tempfile.TemporaryDirectory(prefix="mixwell-mariadb-") as folder:
        port = free_port()
        (Path(folder) / "warehouse").mkdir()
        command = [
            server,
            "--no-defaults",
            f"--datadir={folder}",
            f"--socket={folder}/socket",
            f"--port={port}",
        ]
        command += ["--bind-address=127.0.0.1", "--skip-grant-tables", "--character-set-server=utf8mb4"]
        command += ["--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=0", *options]
        command += ["--user=root"] * (os.geteuid() == 0)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                _wait_for(process, port)
                yield f"mariadb+pymysql://mixwell@127.0.0.1:{port}/warehouse"
            finally:
                process.kill()


def _wait_for(process: subprocess.Popen[bytes], port: int) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise RuntimeError("MariaDB did not start")
