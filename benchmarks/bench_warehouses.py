"""Ten million simulated rows in each warehouse: Mixwell's query against the database's own bare GROUP BY.

Times are CPU seconds of the client and the server together: the best of three, or one run where it is long.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import duckdb
import psutil
import sqlalchemy as sa

import mixwell
from benchmarks.mariadb import find_server, private_mariadb
from benchmarks.postgres import find_programs, private_postgres
from benchmarks.report import Figure, at_most
from mixwell.data.options import DatasetOptions
from mixwell.data.warehouse.query import Query
from mixwell.data.warehouse.summing import reduce_query

# Ten rows to a session, scattered through the table, in two or three of three arms.
_TABLE = """CREATE TABLE units {engine} AS
    SELECT concat('s', 1000000000 + n * 7919 % {sessions}) AS session_id,
    CASE WHEN sin(n * 1e0) + sin(n % {sessions}) < -0.4 THEN 'control'
        WHEN sin(n * 1e0) + sin(n % {sessions}) < 0.4 THEN 'low' ELSE 'high' END AS arm,
    5 + cos(n * 3e0) AS stalls, n FROM {numbers}"""
_BARE = """SELECT session_id, arm, count(*), count(stalls), sum(stalls), var_pop(stalls) * count(stalls)
    FROM units GROUP BY session_id, arm"""
_QUICK_ROWS = 50_000
_ROWS = "SELECT session_id, arm, stalls FROM units"
_PEAK = """import sys, mixwell; mixwell.analyze(mixwell.Query(*sys.argv[1:]))
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))"""


@dataclass(frozen=True)
class _Loaded:
    url: str
    bare: Callable[[], object]  # fetches the GROUP BY in its driver's quickest form
    server: psutil.Process | None = None  # if it is not a child of this process


def run(quick: bool) -> Iterable[Figure]:
    rows = _QUICK_ROWS if quick else 10_000_000
    for name, start in WAREHOUSES.items():
        yield from measure(name, start, rows)


def measure(name: str, start: Callable[[Path, int], Iterator[_Loaded | None]], rows: int) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, contextmanager(start)(Path(folder), rows) as loaded:
        if loaded is None:
            yield Figure(f"{name} is not installed", "")
            return
        query = Query(loaded.url, _ROWS, seconds=3600)
        calls: dict[str, Callable[[], object]] = {
            "bare": loaded.bare,
            "dataset": partial(reduce_query, query, DatasetOptions(), Path(folder) / "cells"),
            "analysis": partial(mixwell.analyze, query),
        }
        rounds: list[list[float]] = []
        while len(rounds) < (3 if rows > _QUICK_ROWS else 1) and sum(map(sum, rounds)) < 30:
            rounds.append([_cpu_seconds(call, loaded.server) for call in calls.values()])
        bare, dataset, analysis = map(min, zip(*rounds, strict=True))
        yield Figure(f"{name}: CPU seconds for the bare GROUP BY of {rows:,} rows", f"{bare:.3g}")
        yield at_most(f"{name}: a stored dataset, over that", dataset / bare, 2)
        yield Figure(f"{name}: mixwell.analyze, over that", f"{analysis / bare:.3g}")
        if name == "PostgreSQL":
            same_sessions = "SELECT n % 100003 AS session_id, arm, stalls FROM units WHERE n <= {}"
            few, many = (_peak_bytes(loaded.url, same_sessions.format(n)) for n in (rows // 10, rows))
            yield Figure(
                "Mixwell's peak memory for a tenth of the rows, in 100,003 sessions, MB", f"{few / 1e6:.0f}"
            )
            yield at_most("With all the rows in those sessions, over that", many / few, 1.2)


def _cpu_seconds(call: Callable[[], object], server: psutil.Process | None) -> float:
    def used() -> float:
        time.sleep(0.2)  # for a server's finished processes to be counted in their parent
        roots, total = [psutil.Process(), *([server] if server else [])], 0.0
        for process in [*roots, *(child for root in roots for child in root.children(recursive=True))]:
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    before = used()
    call()
    return max(used() - before, 0.01)


def _peak_bytes(url: str, sql: str) -> int:
    return 1024 * int(subprocess.check_output([sys.executable, "-c", _PEAK, url, sql]))


def _execute(url: str, sql: str) -> object:
    with closing(sa.create_engine(url, poolclass=sa.NullPool).raw_connection()) as conn:
        (cursor := conn.cursor()).execute(sql)
        rows = cursor.description and cursor.fetchall()
        conn.commit()
        return rows


def _table(rows: int, numbers: str, engine: str = "") -> str:
    return _TABLE.format(sessions=rows // 10, numbers=numbers.format(rows), engine=engine)


def _duckdb(folder: Path, rows: int) -> Iterator[_Loaded]:
    def bare() -> object:
        with duckdb.connect(path, read_only=True) as db:
            return db.sql(_BARE).to_arrow_table()

    with duckdb.connect(path := folder / "units.db") as db:
        db.execute(_table(rows, "generate_series(1, {}) AS t(n)"))
    yield _Loaded(f"duckdb:///{path}", bare)


def _clickhouse(folder: Path, rows: int) -> Iterator[_Loaded]:
    import clickhouse_connect

    with closing(
        clickhouse_connect.get_client(interface="chdb", path=str(path := folder / "data"))
    ) as client:
        client.command(
            _table(rows, "(SELECT number AS n FROM numbers(1, {}))", "ENGINE MergeTree ORDER BY n")
        )
        yield _Loaded(f"clickhousedb://?interface=chdb&path={path}", partial(client.query_arrow, _BARE))


def _postgresql(folder: Path, rows: int) -> Iterator[_Loaded | None]:
    if (programs := find_programs()) is None:
        yield None
        return
    with private_postgres(programs) as postgres:
        table = _table(rows, "generate_series(1, {}::bigint) AS n").replace("TABLE", "UNLOGGED TABLE")
        _execute(url := postgres.url(), f"{table}; ANALYZE units")
        server = psutil.Process(int((postgres.folder / "data" / "postmaster.pid").read_text().split()[0]))
        yield _Loaded(url, partial(_execute, url, _BARE), server)


def _mariadb(folder: Path, rows: int) -> Iterator[_Loaded | None]:
    if (server := find_server()) is None:
        yield None
        return
    with private_mariadb(server, "--tmp-table-size=1G", "--max-heap-table-size=1G") as url:
        _execute(url, _table(rows, "(SELECT seq AS n FROM seq_1_to_{}) numbers"))
        yield _Loaded(url, partial(_execute, url, _BARE))


WAREHOUSES: dict[str, Callable[[Path, int], Iterator[_Loaded | None]]] = {
    "DuckDB": _duckdb,
    "ClickHouse": _clickhouse,
    "PostgreSQL": _postgresql,
    "MariaDB": _mariadb,
}
