"""`assign` over HTTP beside a FastAPI route that does no work: one API process each, ten units a call.

Each ratio is the median of rounds that alternate between the two servers, so that both meet the same noise.
"""

import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

import httpx
from sqlalchemy import func, select

from app.base.db.bulk import bulk_insert
from app.base.db.engine import Database
from app.cli.launch import Server, launch
from app.serving.events.tables import exposures
from benchmarks.load import UNITS, load
from benchmarks.postgres import find_programs, free_port, private_postgres
from benchmarks.report import Figure

CONNECTIONS = 64
_PATH = "/v1/experiments/bench/assign"
_LONG_TUNING = {
    "model": {"arms": ["a", "b"], "beta": [0, 1], "delta": [[0.1], [0.3]], "sigma2": 1, "tau2": 0.3},
    "plan": {"clusters": 500, "size": 20},
    "method": "replay",
    "replications": 100_000,
}


@dataclass(frozen=True)
class Race:
    server: Server
    peer_port: int
    seconds: float
    rounds: int

    def figure(self, what: str, log: bool, target: float | None = None) -> Figure:
        port, key = urlsplit(self.server.url).port or 0, self.server.admin_key
        load(port, _PATH, key, log, 0.5, CONNECTIONS)  # warm up
        pairs = [
            (
                load(port, _PATH, key, log, self.seconds, CONNECTIONS),
                load(self.peer_port, _PATH, key, False, self.seconds, CONNECTIONS),
            )
            for _ in range(self.rounds)
        ]
        ratio = median(ours.rate / peer.rate for ours, peer in pairs)
        rate, p99 = median(ours.rate for ours, _ in pairs), median(ours.p99_ms for ours, _ in pairs)
        peer_rate, peer_p99 = median(peer.rate for _, peer in pairs), median(peer.p99_ms for _, peer in pairs)
        value = f"{ratio:.2f} ({rate:,.0f}/s, p99 {p99:.0f} ms; peer {peer_rate:,.0f}/s, {peer_p99:.0f} ms)"
        if unlogged := sum(ours.unexpected for ours, _ in pairs):
            value += f"; {unlogged:,} replies not logged"
        return Figure(what, value) if target is None else Figure(what, value, f"≥ {target}", ratio >= target)


def run(quick: bool) -> Iterator[Figure]:
    with _peer() as peer_port, tempfile.TemporaryDirectory() as folder:
        yield from _measure("SQLite", f"sqlite:///{folder}/log.db", Path(folder), peer_port, quick)
        if (programs := find_programs()) is None:
            yield Figure("PostgreSQL", "not installed")
            return
        with private_postgres(programs, durable=True) as postgres:
            yield from _measure("PostgreSQL", postgres.url(), Path(folder), peer_port, quick)


def _measure(name: str, url: str, folder: Path, peer_port: int, quick: bool) -> Iterator[Figure]:
    with (
        launch(folder, env={"MIXWELL_DATABASE_URL": url}, args=["--workers", "2"]) as server,
        server.client() as api,
    ):
        design = api.post("/v1/designs", json={"arms": ["control", "low", "high"], "rho_t": 0.5}).json()
        api.post("/v1/experiments", json={"key": "bench", "design_id": design["id"]}).raise_for_status()
        api.post("/v1/experiments/bench/start").raise_for_status()
        race, sqlite = Race(server, peer_port, *((1, 1) if quick else (2, 5))), name == "SQLite"
        if sqlite:
            yield race.figure("Rate over the no-work route's, not logging", log=False, target=0.85)
        yield race.figure(f"Logging to {name}", log=True, target=0.5 if sqlite else None)
        with _tuning(api):
            yield race.figure(f"Logging to {name}, while a tuning runs", log=True)
        rows = 200_000 if quick else 10_000_000
        size = _fill(url, rows)
        yield race.figure(f"Logging to {name}, with {rows:,} rows in the log", log=True)
        yield Figure(f"Bytes an exposure on {name}", f"{size:.0f}")


@contextmanager
def _peer() -> Iterator[int]:
    port = free_port()
    with subprocess.Popen([sys.executable, "-m", "benchmarks.idle_api", str(port)]) as process:
        try:
            for _ in range(300):
                with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield port
        finally:
            process.terminate()


@contextmanager
def _tuning(api: httpx.Client) -> Iterator[None]:
    job = api.post("/v1/tunings", json=_LONG_TUNING).raise_for_status().json()
    api.get(f"/v1/jobs/{job['id']}", params={"wait": 3})
    yield
    if api.post(f"/v1/jobs/{job['id']}/cancel").json()["state"] != "cancelled":
        raise RuntimeError("The tuning ended before the load did.")


def _fill(url: str, rows: int) -> float:
    """Add clusters with random ids until the log has this many rows. Returns its bytes a row."""
    with closing(Database(url)) as db:
        with db.read() as conn:
            count = conn.execute(select(func.count()).select_from(exposures)).scalar_one()
        units = [f"video-{n}" for n in range(UNITS)]
        while count < rows:
            clusters = sorted(secrets.token_hex(8) for _ in range(min(100_000, (rows - count) // UNITS + 1)))
            micros = time.time_ns() // 1000
            batch = [
                (1, cluster, unit, 1, 1, 100, 1, micros, None, None, None)
                for cluster in clusters
                for unit in units
            ]
            with db.write() as conn:
                bulk_insert(conn, exposures, batch)
            count += len(batch)
        sqlite = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        with db.read() as conn:
            size = conn.exec_driver_sql(
                sqlite if db.is_sqlite else "SELECT pg_total_relation_size('exposures')"
            )
            return float(size.scalar_one() / count)
