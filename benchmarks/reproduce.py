"""Recompute the two simulation tables of Offer-Westort and Dimmery (arXiv 2101.12318), beside theirs.

Their figures are in tests/data/published_*.csv. Our RMSE curves are drawn into build/reproduce.html.
"""

import argparse
import csv
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import track
from rich.table import Table

from mixwell.method.runner import Inline
from mixwell.method.tuning.curve import Scorer, best_of
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import SearchOptions, TuningProblem
from mixwell.method.tuning.results import Point
from mixwell.method.tuning.tune import search

ROOT = Path(__file__).parent.parent
KAPPAS = (0.001, 0.01, 0.05, *(step / 10 for step in range(1, 11)), 2, 3, 10, 1000)
GRID = tuple(1 / (kappa + 1) for kappa in KAPPAS)
REPLICATIONS = 4000
COMPARED = ("lm", "dm")

Row = dict[str, float]
Curves = dict[tuple[float, float], list[Point]]


def published(table: str) -> list[Row]:
    """The rows of "simulations" or "best_designs"."""
    with (ROOT / "tests" / "data" / f"published_{table}.csv").open(newline="") as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def setting(rho_u: float, c: float) -> TuningProblem:
    """The published study with the error correlation rho_u and spillover of strength c."""
    delta = c * np.array([[0.5, -0.5], [1, -1], [2.5, -2.5]])
    model = Model.stated([5, 7.5, 2.5], delta, 1, rho_u / (1 - rho_u))
    plan = TrafficPlan(100, Sizes.of([50]))
    return TuningProblem(("control", "high", "low"), model, plan, (1, 1, 1), variance="hc1", library="ideal")


def replayed(problem: TuningProblem, grid: Sequence[float], replications: int, seed: int = 0) -> list[Point]:
    options = SearchOptions(rho_t=tuple(grid), search=False, method="replay", replications=replications)
    scorer = Scorer(replace(problem, seed=seed), plan_effort(problem, options, False), options.min_valid_rate)
    return [scored.point for scored in search(scorer, options, Inline())]


def curve_of(row: Row, grid: Sequence[float], replications: int) -> list[Point]:
    """Each setting has its own seed, so that their Monte Carlo errors do not all lean one way."""
    seed = round(1000 * row["c"] + 10 * row["rho_u"])
    return replayed(setting(row["rho_u"], row["c"]), grid, replications, seed)


def nearest(curve: Sequence[Point], rho_t: float, estimator: str) -> Point:
    return min((p for p in curve if p.estimator == estimator), key=lambda p: abs(p.rho_t - rho_t))


def lowest(curve: Sequence[Point], estimator: str) -> Point:
    best = best_of([point for point in curve if point.estimator == estimator])
    assert best is not None
    return best


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument("--replications", type=int, default=REPLICATIONS, help="the paper ran 1,000")
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "reproduce.html")
    arguments = parser.parse_args()
    rows = track(published("best_designs"), "Replaying", console=Console(stderr=True), transient=True)
    curves = {(row["rho_u"], row["c"]): curve_of(row, GRID, arguments.replications) for row in rows}
    console = Console(width=150, markup=False, highlight=False)
    for name, title in (
        ("simulations", "At three designs"),
        ("best_designs", "At each estimator's best design"),
    ):
        console.print(_table(f"{title}: ours (published)", published(name), curves))
    _draw(curves, arguments.output)
    console.print(f"The RMSE curves are in {arguments.output}")


def _table(title: str, rows: list[Row], curves: Curves) -> Table:
    figures = {"abs_bias": "abs_bias", "rmse": "rmse", "mean_se": "se", "coverage": "coverage"}
    headers = ("rho_u", "c", "estimator", "rho_t", "|bias|", "RMSE", "mean SE", "coverage")
    table = Table(*headers, title=title, box=SIMPLE_HEAD)
    for row in rows:
        curve = curves[row["rho_u"], row["c"]]
        for name in COMPARED:
            ours = nearest(curve, row["rho_t"], name) if "rho_t" in row else lowest(curve, name)
            design = f"{ours.rho_t:.3f}" + ("" if "rho_t" in row else f" ({row[f'rho_t_{name}']:.3f})")
            pairs = (
                f"{getattr(ours, own):.3f} ({row[f'{theirs}_{name}']:.3f})" for own, theirs in figures.items()
            )
            table.add_row(f"{row['rho_u']:g}", f"{row['c']:g}", name, design, *pairs)
    return table


def _draw(curves: Curves, path: Path) -> None:
    from plotly.subplots import make_subplots

    correlations, strengths = (sorted({key[axis] for key in curves}) for axis in (0, 1))
    titles = [f"rho_u {rho_u:g}, c {c:g}" for c in strengths for rho_u in correlations]
    figure = make_subplots(
        len(strengths), len(correlations), subplot_titles=titles, x_title="rho_t", y_title="RMSE"
    )
    simulations = published("simulations")
    for index, ((rho_u, c), curve) in enumerate(curves.items()):
        theirs = [row for row in simulations if (row["rho_u"], row["c"]) == (rho_u, c)]
        for name, colour in zip(COMPARED, ("#0072b2", "#d55e00"), strict=True):
            ours = [point for point in curve if point.estimator == name]
            common = {
                "row": strengths.index(c) + 1,
                "col": correlations.index(rho_u) + 1,
                "showlegend": not index,
            }
            x, y = [point.rho_t for point in ours], [point.rmse for point in ours]
            figure.add_scatter(x=x, y=y, name=f"{name}, ours", mode="lines", line_color=colour, **common)
            x, y = [row["rho_t"] for row in theirs], [row[f"rmse_{name}"] for row in theirs]
            figure.add_scatter(
                x=x, y=y, name=f"{name}, published", mode="markers", marker_color=colour, **common
            )
    figure.update_yaxes(type="log", dtick="D2", tickformat="~g").update_layout(
        template="simple_white", height=1000
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.write_html(path)


if __name__ == "__main__":
    main()
