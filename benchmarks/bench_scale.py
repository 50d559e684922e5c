"""A simulated experiment of 43 million sessions, from a Parquet file to its effects.

The file goes to `mixwell.analyze` in a process of its own. A tenth of it is also posted to a real server.
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import httpx
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from app.cli.launch import launch
from benchmarks.report import Figure, at_most

SESSIONS = 43_000_000
SIZE_MEAN, SIZE_VARIANCE = 9.25, 282.31
ARMS = ["control", *(f"{kind}{i}" for kind in ("high", "low") for i in range(1, 6))]
HIGH = np.array([arm.startswith("high") for arm in ARMS])
DIRECT = np.linspace(0, 0.05, len(ARMS))
SPILLOVER = 0.3  # on every unit, times the share of its session that is on a high arm

_ROWS_PER_GROUP = 1_000_000
_SESSIONS_PER_BLOCK = 200_000
_DISK_PER_SESSION = 500  # bytes: the file, the buckets and the cells
_ANALYZE = "import json, sys, mixwell; json.dump(mixwell.analyze(sys.argv[1]).to_dict(), sys.stdout)"
_ROW = np.dtype([("session", "<u4"), ("arm", "i1"), ("stalls", "<f4")])


@dataclass(frozen=True)
class Run:
    rows: int
    cpu_seconds: float
    peak_bytes: int
    worst_error: float  # of LM over the arms, in standard errors


def run(quick: bool) -> Iterable[Figure]:
    sessions = SESSIONS // 100 if quick else SESSIONS
    free, needed = shutil.disk_usage(tempfile.gettempdir()).free, sessions * _DISK_PER_SESSION
    if free < needed:
        yield Figure("Not run: free disk in TMPDIR, GB", f"{free / 1e9:.0f}", f"≥ {needed / 1e9:.0f}", False)
        return
    tenth, served = measure(sessions // 10, _in_library, _in_server)
    (full,) = measure(sessions, _in_library)
    size = f"{sessions:,} simulated sessions, {full.rows:,} rows"
    yield at_most(f"Peak memory, GB ({size})", full.peak_bytes / 1e9, 2.5)
    yield Figure("Peak memory at a tenth of the size, GB", f"{tenth.peak_bytes / 1e9:.3g}")
    yield at_most("The same, over all processes of a server with two workers", served.peak_bytes / 1e9, 2.5)
    yield Figure("CPU seconds at full size", f"{full.cpu_seconds:.0f}")
    yield Figure("CPU seconds at a tenth", f"{tenth.cpu_seconds:.0f}")
    yield Figure("CPU seconds at a tenth, through the server", f"{served.cpu_seconds:.0f}")
    growth = full.cpu_seconds / tenth.cpu_seconds
    yield Figure("CPU time for ten times the rows, ratio", f"{growth:.3g}", "about 10 (≤ 13)", growth <= 13)
    yield at_most("LM's worst miss of the true effect over 10 arms, standard errors", full.worst_error, 4)


def measure(sessions: int, *ways: Callable[[Path], tuple[Any, "_Meter"]]) -> list[Run]:
    runs, truth = [], dict(zip(ARMS, DIRECT + SPILLOVER * HIGH, strict=True))
    with tempfile.TemporaryDirectory(prefix="mixwell-scale-") as folder:
        rows = simulate(sessions, path := Path(folder) / "sessions.parquet")
        for result, meter in (way(path) for way in ways):
            if (found := (result["clusters"], result["units"])) != (sessions, rows):
                raise RuntimeError(f"{sessions} sessions and {rows} rows came back as {found}")
            effects = [row for row in result["metrics"]["stalls"]["effects"] if row["estimator"] == "lm"]
            worst = max(abs(row["estimate"] - truth[row["arm"]]) / row["se"] for row in effects)
            runs.append(Run(rows, meter.cpu_seconds, meter.peak_bytes, worst))
    return runs


def _in_library(path: Path) -> tuple[Any, "_Meter"]:
    with subprocess.Popen([sys.executable, "-c", _ANALYZE, path], stdout=subprocess.PIPE) as process:
        with _Meter(psutil.Process(process.pid)) as meter:
            assert process.stdout is not None
            printed = process.stdout.read()
        return json.loads(printed), meter


def _in_server(path: Path) -> tuple[Any, "_Meter"]:
    with launch(path.parent / "data", args=["--workers", "2"]) as server, server.client() as api:
        api.timeout = httpx.Timeout(None)
        with _Meter(psutil.Process(server.process.pid)) as meter, path.open("rb") as file:
            reply = api.post("/v1/datasets", content=iter(partial(file.read, 2**20), b""))
            request = {"dataset_id": reply.raise_for_status().json()["id"]}
            job = api.post("/v1/analyses", json=request).raise_for_status().json()
            while job["state"] in ("queued", "running"):
                job = api.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).raise_for_status().json()
    if job["state"] != "succeeded":
        raise RuntimeError(job["error"])
    return job["result"], meter


def simulate(sessions: int, path: Path) -> int:
    """Write the rows in a uniformly random order: each is dealt to a random pile, and each pile shuffled."""
    rng = np.random.default_rng(sessions)
    piles = [path.with_suffix(f".{i}") for i in range(math.ceil(sessions * SIZE_MEAN / _ROWS_PER_GROUP))]
    for rows in _blocks(sessions, rng):
        ends = np.cumsum(rng.multinomial(len(rows), np.full(len(piles), 1 / len(piles))))
        for pile, dealt in zip(
            piles, np.split(rows.take(rng.permutation(len(rows))), ends[:-1]), strict=True
        ):
            with pile.open("ab") as file:
                file.write(dealt.tobytes())
    schema = pa.schema({"session_id": pa.string(), "arm": pa.string(), "stalls": pa.float32()})
    with pq.ParquetWriter(path, schema, use_dictionary=["arm"]) as writer:
        for pile in piles:
            rows = np.fromfile(pile, _ROW)
            rows = rows.take(rng.permutation(len(rows)))
            columns = [
                text_ids(rows["session"]),
                pa.array(ARMS).take(rows["arm"].copy()),
                rows["stalls"].copy(),
            ]
            writer.write_table(pa.table(columns, schema=schema))
            pile.unlink()
    return int(pq.read_metadata(path).num_rows)


def _blocks(sessions: int, rng: np.random.Generator) -> Iterator[Any]:
    """Negative binomial sizes; Dirichlet shares with a rho_t of 0.5; outcomes with a rho_u of 0.1."""
    extra = SIZE_MEAN - 1
    for first in range(0, sessions, _SESSIONS_PER_BLOCK):
        count = min(_SESSIONS_PER_BLOCK, sessions - first)
        sizes = 1 + rng.negative_binomial(extra**2 / (SIZE_VARIANCE - extra), extra / SIZE_VARIANCE, count)
        counts = rng.multinomial(sizes, rng.dirichlet(np.full(len(ARMS), 1 / len(ARMS)), count))
        level = SPILLOVER * counts[:, HIGH].sum(axis=1) / sizes + math.sqrt(0.1) * rng.standard_normal(count)
        session, arm = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(ARMS))
        rows = np.empty(len(arm), _ROW)
        rows["session"], rows["arm"] = first + session, arm
        rows["stalls"] = 5 + DIRECT[arm] + level[session] + math.sqrt(0.9) * rng.standard_normal(len(arm))
        yield rows


def text_ids(numbers: Any) -> pa.Array:
    """Sixteen hex digits each. An odd multiplier scatters the numbers and keeps them distinct."""
    digits = (numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)).tobytes().hex().encode()
    offsets = np.arange(0, len(digits) + 1, 16, dtype=np.int32)
    return pa.StringArray.from_buffers(len(numbers), pa.py_buffer(offsets), pa.py_buffer(digits))


class _Meter:
    """Samples the resident memory of a process and its descendants, and counts their CPU time."""

    def __init__(self, root: psutil.Process) -> None:
        self._root, self._done = root, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._cpu: dict[int, float] = {}
        self.peak_bytes, self.cpu_seconds = 0, 0.0

    def __enter__(self) -> Self:
        self.cpu_seconds = -self._sample()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self.cpu_seconds += self._sample()

    def _watch(self) -> None:
        while not self._done.wait(0.1):
            self._sample()

    def _sample(self) -> float:
        resident = 0
        for process in (self._root, *self._root.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                resident += process.memory_info().rss
                self._cpu[process.pid] = sum(process.cpu_times()[:2])
        self.peak_bytes = max(self.peak_bytes, resident)
        return sum(self._cpu.values())
