"""The same simulated rows in a tidy CSV file and in other forms, through `mixwell.analyze`, in CPU time."""

import math
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import mixwell
from benchmarks.report import Figure, at_most


def _messy(rows: pd.DataFrame, path: Path) -> None:
    table = rows.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    path.write_text(f"Pilot, week 1\r\n\r\n{table}Total;;{rows['stalls'].sum()};\r\n", newline="")


_FORMS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "tidy": lambda rows, path: rows.to_csv(path, index=False),
    "a title, semicolons, decimal commas and a total": _messy,
    "JSON Lines": lambda rows, path: rows.to_json(path, orient="records", lines=True),
    "Parquet": lambda rows, path: rows.to_parquet(path),
}


def run(quick: bool) -> Iterable[Figure]:
    size, rng = 50_000 if quick else 1_000_000, np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "session_id": [f"s{n:07d}" for n in rng.integers(size // 10, size=size)],
            "arm": rng.choice(["control", "low", "high"], size),
            "stalls": rng.poisson(2, size),
            "spend": rng.gamma(2, 30, size).round(2),
        }
    )
    with tempfile.TemporaryDirectory(prefix="mixwell-files-") as folder:
        paths = {name: Path(folder) / str(i) for i, name in enumerate(_FORMS)}
        for name, path in paths.items():
            _FORMS[name](rows, path)
        seconds, estimates = dict.fromkeys(paths, math.inf), {}
        for name, path in [*paths.items()] * 3:
            started = time.process_time()
            estimates[name] = mixwell.analyze(path).to_pandas()["estimate"]
            seconds[name] = min(seconds[name], time.process_time() - started)
            np.testing.assert_allclose(estimates[name], estimates["tidy"], rtol=1e-9)
    tidy, messy, *others = seconds
    yield Figure(f"CPU seconds for {size:,} rows of tidy CSV", f"{seconds[tidy]:.3g}")
    yield at_most(f"With {messy}, over that", seconds[messy] / seconds[tidy], 3)
    yield from (Figure(f"As {name}, over that", f"{seconds[name] / seconds[tidy]:.3g}") for name in others)
