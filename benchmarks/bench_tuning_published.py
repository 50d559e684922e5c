"""Replay against the published simulation tables: HC1, ideal draws, 4,000 replications."""

from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.report import Figure, at_most
from benchmarks.reproduce import COMPARED, GRID, REPLICATIONS, Row, curve_of, nearest, published, setting
from mixwell.method.arrays import Floats
from mixwell.method.runner import Inline
from mixwell.method.tuning.problem import SearchOptions
from mixwell.method.tuning.tune import tune


def run(quick: bool) -> Iterable[Figure]:
    rmse, coverage = differences(published("simulations")[:: 7 if quick else 1])
    yield at_most(f"Largest relative difference from {rmse.size} published RMSEs", np.abs(rmse).max(), 0.09)
    yield at_most("Size of the mean signed relative difference", abs(rmse.mean()), 0.015)
    yield at_most("Largest difference in coverage", np.abs(coverage).max(), 0.05)
    ratios = [best_ratio(row) for row in published("best_designs")[:: 7 if quick else 1]]
    yield at_most(
        f"Chosen DM design's RMSE over the published best, worst of {len(ratios)}", max(ratios), 1.06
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
