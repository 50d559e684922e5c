"""`assign` over HTTP beside a FastAPI route that does no work: one API process each, ten units a call.

Each ratio is the median of rounds that alternate between the two servers, so that both meet the same noise.
"""

import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

import httpx

from app.base.db.bulk import bulk_insert
from app.base.db.engine import Database
from app.cli.launch import Server, launch
from app.serving.events.tables import log_fields
from benchmarks.bench_live import METRICS, PATH, fill, fresh_results, start_experiment, wait_until_idle
from benchmarks.load import UNITS, Load, load
from benchmarks.postgres import find_programs, free_port, private_postgres
from benchmarks.report import Figure

CONNECTIONS = 64
_AUDIENCE = {"device": {"$in": ["tv", "console"]}, "app.version": {"$vgte": "4.2.0"}, "age": {"$gte": 18}}
_IN_AUDIENCE = {"attributes": {"device": "tv", "app": {"version": "5.1.0"}, "age": 30}}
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

    def figure(self, what: str, log: bool, target: float | None = None, audience: bool = False) -> Figure:
        port, key = urlsplit(self.server.url).port or 0, self.server.admin_key
        path, fields = ("/v1/experiments/audience", _IN_AUDIENCE) if audience else (PATH, {})

        def run(port: int, log: bool, seconds: float) -> Load:
            return load(port, f"{path}/assign", key, log, seconds, CONNECTIONS, **fields)

        run(port, log, 0.5)  # warm up
        pairs = [
            (run(port, log, self.seconds), run(self.peer_port, False, self.seconds))
            for _ in range(self.rounds)
        ]
        ratio = median(ours.rate / peer.rate for ours, peer in pairs)
        rate, p99 = median(ours.rate for ours, _ in pairs), median(ours.p99_ms for ours, _ in pairs)
        peer_rate, peer_p99 = median(peer.rate for _, peer in pairs), median(peer.p99_ms for _, peer in pairs)
        value = f"{ratio:.2f} ({rate:,.0f}/s, p99 {p99:.0f} ms; peer {peer_rate:,.0f}/s, {peer_p99:.0f} ms)"
        if unlogged := sum(ours.unexpected for ours, _ in pairs):
            value += f"; {unlogged:,} replies not logged"
        return Figure(what, value) if target is None else Figure(what, value, f"≥ {target}", ratio >= target)

    def polled(self, what: str, api: httpx.Client) -> Iterator[Figure]:
        """One round with a poll each second, long enough for several refreshes, between two of the peer's."""
        port, key, seconds = (
            urlsplit(self.server.url).port or 0,
            self.server.admin_key,
            5 * self.seconds * self.rounds,
        )

        def peer() -> float:
            return load(self.peer_port, f"{PATH}/assign", key, False, 2 * self.seconds, CONNECTIONS).rate

        fresh_results(api)
        wait_until_idle(api)
        before, ages, ended = peer(), [], threading.Event()

        def poll() -> None:
            while not ended.wait(1):
                ages.append(min(api.get(f"{PATH}/results").json()["age_seconds"], time.monotonic() - started))

        started, poller = time.monotonic(), threading.Thread(target=poll)
        poller.start()
        ours = load(port, f"{PATH}/assign", key, True, seconds, CONNECTIONS)
        ended.set()
        poller.join()
        wait_until_idle(api)
        ratio = 2 * ours.rate / (before + peer())
        value = f"{ratio:.2f} ({ours.rate:,.0f}/s, p99 {ours.p99_ms:.0f} ms; {ours.unexpected:,} not logged)"
        yield Figure(f"{what}, with results polled each second", value, "≥ 0.45", ratio >= 0.45)
        yield Figure(f"{what}: age of the results, s", f"median {median(ages):.1f}, at most {max(ages):.1f}")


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
        start_experiment(api)
        race, sqlite = Race(server, peer_port, *((0.7, 1) if quick else (1.5, 3))), name == "SQLite"
        if sqlite:
            start_experiment(api, key="audience", audience=_AUDIENCE)
            yield race.figure("Rate over the no-work route's, not logging", log=False, target=0.85)
            yield race.figure("Not logging, with an audience of three clauses", False, 1.0, audience=True)
        yield race.figure(f"Logging to {name}, from an empty log", log=True, target=0.7 if sqlite else 0.55)
        clusters = 2_000 if quick else 200_000
        fill(url, 0, clusters)
        with closing(Database(url)) as db, db.write() as conn:
            bulk_insert(conn, log_fields, [(1, "metric", metric) for metric in METRICS])
        what = f"Logging to {name}, from {clusters * UNITS:,} exposures"
        yield Figure(f"Bytes an exposure on {name}", f"{_bytes_an_exposure(url):.0f}")
        fresh_results(api)  # or the first build of the filled log would fall in some of the rounds
        wait_until_idle(api)
        yield race.figure(what, log=True, target=0.7 if sqlite else 0.55)
        yield from race.polled(what, api)
        if not quick:
            with _tuning(api):
                yield race.figure(f"{what}, while a tuning runs", log=True)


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


def _bytes_an_exposure(url: str) -> float:
    sqlite = "SELECT sum(pgsize) FROM dbstat WHERE name = 'exposures'"
    with closing(Database(url)) as db, db.read() as conn:
        size = conn.exec_driver_sql(sqlite if db.is_sqlite else "SELECT pg_total_relation_size('exposures')")
        return float(size.scalar_one() / conn.exec_driver_sql("SELECT count(*) FROM exposures").scalar_one())
