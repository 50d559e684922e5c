"""Fresh results on a large log, beside release 0.1.0's on the same rows, on both databases.

The logs are simulated, and filled by SQL: clusters of ten units with random ids, and three outcomes a unit.
0.1.0 is taken from the project's history, so this needs a clone. Today's server then opens its database.
"""

import io
import secrets
import shutil
import subprocess
import tarfile
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import httpx
import psutil

from app.base.db.engine import Database
from app.cli.launch import Server, launch
from benchmarks.postgres import find_programs, private_postgres
from benchmarks.report import Figure

RELEASE = "337b3da"  # 0.1.0
UNITS, METRICS = 10, ("bitrate", "stalls", "start_ms")
PATH = "/v1/experiments/bench"

_NEW_CLUSTERS = 100
_ROUNDS = 9


@dataclass
class Cost:
    """Of some work, to the server with its workers, and to PostgreSQL."""

    seconds: float = 0.0
    cpu_seconds: float = 0.0
    peak_bytes: int = 0  # of any one process, beside the files that it has mapped


@dataclass
class Bench:
    folder: Path
    url: str
    database: list[psutil.Process] = field(default_factory=list)

    @contextmanager
    def serving(self, workers: int = 2, source: Path | None = None) -> Iterator[Server]:
        env = {"MIXWELL_DATABASE_URL": self.url, "MIXWELL_RESULTS_REFRESH_SECONDS": "0"}
        env |= {"PYTHONPATH": str(source)} if source else {}
        with launch(self.folder, env=env, args=["--workers", str(workers)]) as server:
            yield server

    @contextmanager
    def measuring(self, server: Server) -> Iterator[Cost]:
        cost, done, root = Cost(), threading.Event(), psutil.Process(server.process.pid)
        own = [root, *root.children(recursive=True)]

        def watch() -> None:
            while not done.wait(0.1):
                used = (process.memory_info() for process in own)
                cost.peak_bytes = max(cost.peak_bytes, *(each.rss - each.shared for each in used))

        threading.Thread(target=watch, daemon=True).start()
        cpu, started = _cpu_seconds([root, *self.database]), time.perf_counter()
        try:
            yield cost
        finally:
            done.set()
        cost.seconds = time.perf_counter() - started
        cost.cpu_seconds = _cpu_seconds([root, *self.database]) - cpu

    def refresh(self, server: Server) -> Cost:
        """From the first poll after 1,000 new exposures, with their outcomes, to results that have them."""
        with server.client() as api:
            ids = [secrets.token_hex(8) for _ in range(_NEW_CLUSTERS)]
            units = [{"cluster_id": name, "unit_id": f"video-{n}"} for name in ids for n in range(UNITS)]
            outcomes = [unit | {"metrics": dict.fromkeys(METRICS, n % 7)} for n, unit in enumerate(units)]
            api.post(f"{PATH}/exposures", json={"exposures": units}).raise_for_status()
            api.post(f"{PATH}/outcomes", json={"outcomes": outcomes}).raise_for_status()
            with self.measuring(server) as cost:
                fresh_results(api)
            wait_until_idle(api)
        return cost

    def rebuild(self, server: Server, clusters: int) -> Cost:
        """The same with the cache deleted, so that the whole log is read again."""
        shutil.rmtree(self.folder / "cache", ignore_errors=True)
        cost = self.refresh(server)
        with server.client() as api:
            if fresh_results(api)["analysis"]["clusters"] <= clusters:
                raise RuntimeError("The results lack some of the log's clusters.")
        return cost

    def typical_refresh(self, server: Server) -> Cost:
        costs = [self.refresh(server) for _ in range(_ROUNDS)]
        return Cost(*(median(getattr(cost, name) for cost in costs) for name in vars(costs[0])))


def run(quick: bool) -> Iterator[Figure]:
    small = 2_000 if quick else 200_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if (release := _unpack_release(folder / "release")) is None:
            yield Figure("Release 0.1.0", "not in this folder's history")
            return
        bench = Bench(folder / "sqlite", f"sqlite:///{folder}/sqlite/log.db")
        yield from _measure("SQLite", bench, release, small, quick)
        shutil.rmtree(bench.folder)
        if not quick and (programs := find_programs()):
            with private_postgres(programs, durable=True) as postgres:
                pid = int((postgres.folder / "data" / "postmaster.pid").read_text().split()[0])
                bench = Bench(folder / "postgres", postgres.url(), [psutil.Process(pid)])
                yield from _measure("PostgreSQL", bench, release, small, quick)


def _measure(name: str, bench: Bench, release: Path, small: int, quick: bool) -> Iterator[Figure]:
    def compare(what: str, ours: Cost, other: Cost, target: float, at_most: bool) -> Figure:
        ratio, cpu = ours.seconds / other.seconds, ours.cpu_seconds / other.cpu_seconds
        value = f"{ratio:.3g} ({ours.seconds:.3g} s over {other.seconds:.3g} s; CPU {cpu:.3g}, "
        value += f"{ours.cpu_seconds:.3g} s over {other.cpu_seconds:.3g} s)"
        if quick or not target:
            return Figure(f"{name}: {what}", value)
        met = ratio <= target if at_most else ratio >= target
        return Figure(f"{name}: {what}", value, f"{'≤' if at_most else '≥'} {target}", met)

    with bench.serving(source=release) as server:
        with server.client() as api:
            start_experiment(api)
        fill(bench.url, 0, small)
        old = bench.refresh(server)
    with bench.serving() as server, server.client() as api:
        wait_until_idle(api, after_a_job=True)  # the upgrade's intake
        rebuild, refresh = bench.rebuild(server, small), bench.typical_refresh(server)
    yield compare(f"refresh at {small * UNITS:,} exposures, over 0.1.0's", refresh, old, 0.05, True)
    yield compare("0.1.0's refresh, over a rebuild", old, rebuild, 3, False)
    if quick:
        return
    with bench.serving(workers=1) as server:
        yield compare("a rebuild on one worker, over on two", bench.rebuild(server, small), rebuild, 0, False)
    fill(bench.url, small, 10 * small)
    with bench.serving() as server:
        large_rebuild, large = bench.rebuild(server, 10 * small), bench.typical_refresh(server)
    yield compare("refresh at ten times the size, over at one", large, refresh, 2, True)
    yield compare("rebuild at ten times the size, over at one", large_rebuild, rebuild, 0, True)
    for what, ours, other in (("refresh", large, refresh), ("rebuild", large_rebuild, rebuild)):
        sizes = f"{ours.peak_bytes / 2**20:,.0f} MB at ten times the size; {other.peak_bytes / 2**20:,.0f} MB"
        yield Figure(f"{name}: largest process during a {what}", sizes)


def start_experiment(api: httpx.Client, key: str = "bench", **fields: Any) -> None:
    design = api.post("/v1/designs", json={"arms": ["control", "low", "high"], "rho_t": 0.5}).json()
    experiment = {"key": key, "design_id": design["id"], **fields}
    api.post("/v1/experiments", json=experiment).raise_for_status()
    api.post(f"/v1/experiments/{key}/start").raise_for_status()


def fill(url: str, start: int, stop: int, digits: Iterable[int] = range(16)) -> None:
    """Add these clusters to the first experiment's log, in the order of their ids' first digits."""
    since = time.time_ns() // 1000 - 7 * 86_400 * 10**6
    with closing(Database(url)) as db:
        for digit in digits:
            with db.write() as conn:
                for statement in _fill_sql(db.is_sqlite, range(start + digit, stop, 16), f"{digit:x}", since):
                    conn.exec_driver_sql(statement)
        if not db.is_sqlite:
            with db.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as conn:
                conn.exec_driver_sql("VACUUM ANALYZE")


def _fill_sql(sqlite: bool, numbers: range, digit: str, since: int) -> list[str]:
    """A hundred clusters begin each second."""
    name = "lower(hex(randomblob(8)))" if sqlite else "left(md5(n::text), 16)"
    chance = "(random() / 18446744073709551616.0 + 0.5)" if sqlite else "random()"
    arm = "abs(random()) % 3" if sqlite else "floor(random() * 3)"
    units = " UNION ALL ".join(f"SELECT 'video-{n}' AS unit" for n in range(UNITS))
    metrics = " UNION ALL ".join(f"SELECT '{metric}' AS metric" for metric in sorted(METRICS))
    order, at = "" if sqlite else "ORDER BY 2, 3, 4", f"{since} + CAST(n AS BIGINT) * 10000"
    return [
        f"CREATE TEMPORARY TABLE made AS WITH RECURSIVE numbers(n) AS (SELECT {numbers.start} UNION ALL "
        f"SELECT n + {numbers.step} FROM numbers WHERE n < {numbers[-1]}) "
        f"SELECT '{digit}' || {name} AS id, n FROM numbers ORDER BY 1",
        "INSERT INTO exposures (series_id, cluster_id, unit_id, experiment_id, revision, library_row, arm, "
        f"exposed_at) SELECT 1, id, unit, 1, 1, n & 63, {arm}, {at} FROM made CROSS JOIN ({units}) units "
        f"{order}",
        f"INSERT INTO outcomes SELECT 1, id, unit, metric, {chance}, {at} "
        f"FROM made CROSS JOIN ({units}) units CROSS JOIN ({metrics}) metrics {order}",
        "DROP TABLE made",
    ]


def fresh_results(api: httpx.Client) -> dict[str, Any]:
    started = time.perf_counter()
    while (reply := api.get(f"{PATH}/results").raise_for_status().json())["stale"]:
        if "did not finish" in (reply["unavailable"] or ""):
            raise RuntimeError(reply["unavailable"])
        time.sleep(
            0.02 + (time.perf_counter() - started) / 100
        )  # so that polling costs little beside the work
    return dict(reply)


def wait_until_idle(api: httpx.Client, after_a_job: bool = False) -> None:
    while after_a_job and api.get(f"{PATH}/results/history").json()["points"] == []:
        time.sleep(0.25)
    while any(job["state"] in ("queued", "running") for job in api.get("/v1/jobs").json()["items"]):
        time.sleep(0.1)


def _cpu_seconds(roots: list[psutil.Process]) -> float:
    total = 0.0
    for process in (each for root in roots for each in (root, *root.children(recursive=True))):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])  # with those of children that have ended
    return total


def _unpack_release(folder: Path) -> Path | None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
