"""`mixwell.analyze` on simulated rows with text ids, against DuckDB's bare GROUP BY and against pyfixest."""

import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import mixwell
from benchmarks.bench_scale import text_ids
from benchmarks.report import Figure, at_least, at_most
from benchmarks.simulated_cells import ARMS, BETA, DELTA, equal_design
from mixwell.method.arrays import Floats

T = TypeVar("T")
MEAN_SIZE = 9.25
REPEATS = 3


def run(quick: bool) -> Iterable[Figure]:
    rows = simulate(200_000 if quick else 10_000_000)
    yield from from_parquet(rows)
    yield from from_frame(rows.to_pandas())
    yield from wide_files(20 if quick else 199)


def wide_files(metrics: int) -> Iterable[Figure]:
    """40 rows of so many metrics, and of ten times as many: nearly the most columns that a file may have."""
    rng, seconds = np.random.default_rng(1), []
    with tempfile.TemporaryDirectory() as folder:
        for count in (metrics, 10 * metrics):
            values = {f"m{i}": rng.normal(size=40).round(4) for i in range(count)}
            rows = pa.table({"cluster": np.arange(40) // 2, "arm": ["control", "new"] * 20, **values})
            csv.write_csv(rows, path := Path(folder) / f"{count}.csv")
            seconds.append(fastest(partial(mixwell.analyze, path), time.process_time, repeats=2)[0])
            yield Figure(f"40 rows of {count:,} metrics: CPU seconds", f"{seconds[-1]:.2f}")
    yield at_most("CPU time for ten times the columns, ratio", seconds[1] / seconds[0], 12)


def from_parquet(rows: pa.Table) -> Iterable[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(rows, path := Path(folder) / "rows.parquet")
        ours, _ = fastest(lambda: mixwell.analyze(path), time.process_time)
        bare, _ = fastest(lambda: group_by(path), time.process_time)
    yield Figure(f"from Parquet, {len(rows):,} shuffled rows: CPU seconds", f"{ours:.2f}")
    yield Figure("DuckDB's bare GROUP BY: CPU seconds", f"{bare:.2f}")
    yield at_most("from Parquet: CPU time over that of DuckDB's bare GROUP BY", ours / bare, 2)


def group_by(path: Path) -> pa.Table:
    with duckdb.connect() as db:
        return db.read_parquet(str(path)).aggregate("cluster, arm, count(*), sum(y)").to_arrow_table()


def from_frame(frame: Any) -> Iterable[Figure]:
    fit_peer(with_regressors(frame[:5000]))  # so that its imports and compiling are not timed
    ours, _ = fastest(lambda: mixwell.analyze(frame))
    preparing, prepared = fastest(lambda: with_regressors(frame), repeats=1)
    fitting, wanted = fastest(lambda: fit_peer(prepared), repeats=2)
    yield Figure(f"from pandas, {len(frame):,} shuffled rows: seconds", f"{ours:.2f}")
    yield Figure("pandas making pyfixest's regressors: seconds", f"{preparing:.1f}")
    yield Figure("pyfixest's fit: seconds", f"{fitting:.1f}")
    yield at_least("from pandas: times as fast as pyfixest", (preparing + fitting) / ours, 15)
    yield Figure("from pandas: times as fast as pyfixest's fit alone", f"{fitting / ours:.3g}")
    effects = mixwell.analyze(frame, variance="hc1").to_pandas().set_index(["estimator", "arm"]).loc["lm"]
    gap = np.abs(effects.loc[list(ARMS[1:]), ["estimate", "se"]].to_numpy(float) / wanted - 1).max()
    yield at_most("largest relative gap from pyfixest in LM's estimates and HC1 errors", gap, 1e-8)


def simulate(count: int) -> pa.Table:
    """Clusters of geometric size at rho_t 0.5."""
    rng, library = np.random.default_rng(1), equal_design(0.5)
    sizes = rng.geometric(1 / MEAN_SIZE, round(1.1 * count / MEAN_SIZE))
    counts = rng.multinomial(
        sizes, library.vectors[rng.choice(len(library.weights), len(sizes), p=library.weights)]
    )
    means = BETA + counts[:, 1:] / sizes[:, None] @ DELTA.T + rng.normal(0, np.sqrt(0.1), (len(sizes), 1))
    cell = rng.permutation(np.repeat(np.arange(counts.size), counts.ravel())[:count])
    arm = pa.array(ARMS).take(cell % len(ARMS))
    y = means.ravel()[cell] + rng.normal(0, np.sqrt(0.9), count)
    return pa.table({"cluster": text_ids(cell // len(ARMS)), "arm": arm, "y": y})


def with_regressors(frame: Any) -> Any:
    """Shares are taken from each arm's own rollout, so that an arm's coefficient is its rollout effect."""
    own = {arm: (frame["arm"] == arm).astype(float) for arm in ARMS}
    columns = frame[["cluster", "y"]].assign(**{arm: own[arm] for arm in ARMS[1:]})
    shares = columns.groupby("cluster", sort=False)[list(ARMS[1:])].transform("mean")
    slopes = {f"{m}_{other}": own[m] * (shares[other] - (m == other)) for m in ARMS for other in ARMS[1:]}
    return columns.assign(**slopes)


def fit_peer(prepared: Any) -> Floats:
    import pyfixest

    formula = f"y ~ {' + '.join(prepared.columns[2:])}"
    fit = pyfixest.feols(
        formula, prepared, vcov={"CRV1": "cluster"}, copy_data=False, store_data=False, lean=True
    )
    return np.column_stack([fit.coef()[list(ARMS[1:])], fit.se()[list(ARMS[1:])]])


def fastest(
    work: Callable[[], T], clock: Callable[[], float] = time.perf_counter, repeats: int = REPEATS
) -> tuple[float, T]:
    """The least time of a few runs, and the result."""
    seconds = []
    for _ in range(repeats):
        started = clock()
        result = work()
        seconds.append(clock() - started)
    return min(seconds), result
