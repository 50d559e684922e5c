"""Run `mixwell serve` as a child process, for the demo, the tests and the benchmarks."""

import os
import re
import secrets
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from mixwell.errors import Unavailable

_START_SECONDS = 120


@dataclass(frozen=True)
class Server:
    url: str
    admin_key: str
    data_dir: Path
    log: Path
    process: subprocess.Popen[bytes]

    def client(self, key: str | None = None) -> httpx.Client:
        """A client with this key, or with the admin's."""
        headers = {"Authorization": f"Bearer {key or self.admin_key}"}
        return httpx.Client(base_url=self.url, headers=headers, timeout=180, trust_env=False)


@contextmanager
def launch(
    data_dir: Path, *, env: Mapping[str, str] | None = None, args: Sequence[str] = (), pool: bool = True
) -> Iterator[Server]:
    """A server on a free loopback port. It inherits no `MIXWELL_*` variable, so it cannot touch real data.

    It is ready to assign on entry and, if `pool` is true, to run jobs.
    """
    data_dir.mkdir(parents=True, exist_ok=True)
    variables = {name: value for name, value in os.environ.items() if not name.upper().startswith("MIXWELL_")}
    variables |= {
        "MIXWELL_DATA_DIR": str(data_dir),
        "MIXWELL_ADMIN_KEY": secrets.token_urlsafe(24),
        **(env or {}),
    }
    log = data_dir / f"server-{secrets.token_hex(4)}.log"
    process = start_command(["serve", "--port", "0", *args], variables, log)
    try:
        yield Server(
            _wait_until_ready(process, log, pool), variables["MIXWELL_ADMIN_KEY"], data_dir, log, process
        )
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()
        process.wait()


def start_command(args: Sequence[str], env: Mapping[str, str], log: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "app", *args]
    with log.open("wb") as output:
        return subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=output)


def _wait_until_ready(process: subprocess.Popen[bytes], log: Path, pool: bool) -> str:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as client:
        while process.poll() is None and time.monotonic() < deadline:
            if address := re.search(r"starting on (\S+)\n", log.read_text()):
                with suppress(httpx.TransportError):
                    if client.get(f"{address[1]}/readyz", params={"strict": pool}).is_success:
                        return address[1]
            time.sleep(0.05)
    raise Unavailable(f"The server did not start. Its output ends:\n{log.read_text()[-3000:]}")
