"""Replay against the published simulation tables: HC1, ideal draws, 4,000 replications."""

from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.report import Figure
from benchmarks.reproduce import COMPARED, GRID, REPLICATIONS, Row, curve_of, nearest, published, setting
from mixwell.method.arrays import Floats
from mixwell.method.runner import Inline
from mixwell.method.tuning.problem import SearchOptions
from mixwell.method.tuning.tune import tune


def run(quick: bool) -> Iterable[Figure]:
    rmse, coverage = differences(published("simulations")[:: 7 if quick else 1])
    yield Figure(f"Largest relative difference from {rmse.size} published RMSEs", f"{np.abs(rmse).max():.3g}")
    yield Figure("Size of the mean signed relative difference", f"{abs(rmse.mean()):.3g}")
    yield Figure("Largest difference in coverage", f"{np.abs(coverage).max():.3g}")
    ratios = [best_ratio(row) for row in published("best_designs")[:: 7 if quick else 1]]
    yield Figure(
        f"Chosen DM design's RMSE over the published best, worst of {len(ratios)}", f"{max(ratios):.3g}"
    )
    yield Figure("The same, mean", f"{np.mean(ratios):.3f}")


def differences(rows: Sequence[Row]) -> tuple[Floats, Floats]:
    """Relative differences in RMSE, and absolute ones in coverage, for both estimators."""
    rmse, coverage = [], []
    for row in rows:
        curve = curve_of(row, [min(GRID, key=lambda rho_t: abs(rho_t - row["rho_t"]))], REPLICATIONS)
        for name in COMPARED:
            ours = nearest(curve, row["rho_t"], name)
            rmse.append((ours.rmse or 0) / row[f"rmse_{name}"] - 1)
            coverage.append((ours.coverage or 0) - row[f"coverage_{name}"])
    return np.array(rmse), np.array(coverage)


def best_ratio(row: Row) -> float:
    """The choice is judged by a replay of its own, so that it gains nothing from being the minimum."""
    chosen = tune(setting(row["rho_u"], row["c"]), SearchOptions(estimators=("dm",)), Inline()).best.rho_t
    return (nearest(curve_of(row, [chosen], REPLICATIONS), chosen, "dm").rmse or np.inf) / row["rmse_dm"]
