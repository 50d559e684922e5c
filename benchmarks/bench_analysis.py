"""A whole analysis of simulated unit rows, against pyfixest fitting LM alone with clustered errors."""

import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.report import Figure, at_least, at_most
from benchmarks.simulated_cells import ARMS, BETA, DELTA, equal_design
from mixwell.data.loaded import load_cells
from mixwell.data.options import parse_options
from mixwell.method.arrays import Floats
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline

T = TypeVar("T")
MEAN_SIZE = 9.25
REPEATS = 3


def run(quick: bool) -> Iterable[Figure]:
    count = 200_000 if quick else 10_000_000
    rows = simulate(count)
    frame, label = rows.to_pandas(), f"{count:,} shuffled rows, 3 arms"
    fit_peer(with_regressors(frame[:5000]))  # so that its imports and compiling are not timed

    ours, found = fastest(lambda: from_file(frame))
    preparing, prepared = fastest(lambda: with_regressors(frame))
    fitting, wanted = fastest(lambda: fit_peer(prepared))
    yield Figure(
        f"in memory, {label}: seconds",
        f"{ours:.2f}; pyfixest {fitting:.1f}, after {preparing:.1f} for pandas to make its regressors",
    )
    yield at_least(
        "in memory: times as fast as pyfixest, from the same rows", (preparing + fitting) / ours, 15
    )
    yield at_least("in memory: times as fast as pyfixest's fit alone", fitting / ours, 15)
    yield at_most("in memory: largest relative gap in estimates and HC1 errors", gap(found, wanted), 1e-8)

    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(rows, path := Path(folder) / "rows.parquet")
        ours, found = fastest(lambda: from_file(path))
        reading, _ = fastest(lambda: pq.read_table(path).to_pandas())
    theirs = reading + preparing + fitting
    yield Figure(
        "from Parquet: times as fast as pyfixest", f"{theirs / ours:.3g} ({ours:.1f} s against {theirs:.1f})"
    )
    yield at_most("from Parquet: largest relative gap in estimates and HC1 errors", gap(found, wanted), 1e-8)


def simulate(count: int) -> pa.Table:
    """Clusters of geometric size at rho_t 0.5, with integer ids."""
    rng, library = np.random.default_rng(1), equal_design(0.5)
    sizes = rng.geometric(1 / MEAN_SIZE, round(1.1 * count / MEAN_SIZE))
    counts = rng.multinomial(
        sizes, library.vectors[rng.choice(len(library.weights), len(sizes), p=library.weights)]
    )
    means = BETA + counts[:, 1:] / sizes[:, None] @ DELTA.T + rng.normal(0, np.sqrt(0.1), (len(sizes), 1))
    cell = rng.permutation(np.repeat(np.arange(counts.size), counts.ravel())[:count])
    arm = pa.DictionaryArray.from_arrays((cell % len(ARMS)).astype(np.int8), list(ARMS))
    y = means.ravel()[cell] + rng.normal(0, np.sqrt(0.9), count)
    return pa.table({"cluster": cell // len(ARMS), "arm": arm, "y": y})


def lm(table: CellTable) -> Floats:
    """(A - 1, 2) LM's estimates and errors, out of an analysis with all its tests and notices."""
    effects = analyse(table, EstimationOptions(variance="hc1"), runner=Inline()).metrics["y"].effects
    return np.array([(row.estimate, row.se) for row in effects if row.estimator == "lm"], dtype=np.float64)


def from_file(path: object) -> Floats:
    with tempfile.TemporaryDirectory() as folder:
        options = parse_options({"cluster": "cluster", "arm": "arm", "control": "control", "metric": ["y"]})
        return lm(load_cells(path, options, Path(folder)).table)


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


def fastest(work: Callable[[], T]) -> tuple[float, T]:
    """The least wall time of a few runs, and the result."""
    seconds = []
    for _ in range(REPEATS):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def gap(found: Floats, wanted: Floats) -> float:
    return float(np.abs(found / wanted - 1).max())
