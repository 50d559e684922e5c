"""Grouped designs against the best Dirichlet design, when spillover depends on the kind of arm."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks.report import Figure
from mixwell.method.runner import Inline
from mixwell.method.tuning.curve import Scorer, best_of
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Method, SearchOptions, TuningProblem
from mixwell.method.tuning.results import Point
from mixwell.method.tuning.robustness import uneven
from mixwell.method.tuning.tune import tune

GROUPS = (0,) * 6 + (1,) * 5


def run(quick: bool) -> Iterable[Figure]:
    problem = video_problem(0.3, 20_000)
    grouped, plain = rivals(problem)
    what = "Grouped over best Dirichlet RMSE, 11 arms, 20,000 clusters, slope 0.3"
    yield Figure(f"{what}, {_name(grouped)}", f"{_ratio(grouped, plain):.3g}")
    again = [rescored(problem, point, "replay", 30 if quick else 1000) for point in (grouped, plain)]
    yield Figure("The same, by replay", f"{_ratio(*again):.3g}")

    for slope, clusters in ((0.003, 20_000), (0.03, 20_000), (0.3, 1000), (0.3, 43_000_000))[
        :: 3 if quick else 1
    ]:
        best, rival = rivals(video_problem(slope, clusters))
        yield Figure(
            f"The same, slope {slope:g}, {clusters:,} clusters, {_name(best)}", f"{_ratio(best, rival):.3g}"
        )

    for spread in (0.1, 0.25, 0.5, 1)[:: 3 if quick else 1]:
        truth = replace(problem, model=uneven(problem.model, GROUPS, spread))
        best, rival = rivals(truth)
        unaware = rescored(truth, grouped, "closed_form")
        yield Figure(
            f"The same, slopes differing by ±{0.3 * spread:g} inside each group",
            f"{_ratio(best, rival):.3g} tuned for it, {_ratio(unaware, rival):.3g} tuned as if they did not",
        )


def video_problem(slope: float, clusters: int) -> TuningProblem:
    """Eleven arms, whose outcomes all move with the share of the five high-data ones."""
    model = Model(np.tile(slope * np.array(GROUPS), (len(GROUPS), 1)), 0.9, 0.1)
    arms, plan = tuple(map(str, range(len(GROUPS)))), TrafficPlan(clusters, Sizes.from_moments(9.25, 282))
    return TuningProblem(arms, model, plan, (1,) * len(arms), GROUPS)


def rivals(problem: TuningProblem) -> tuple[Point, Point]:
    """The best grouped design and the best Dirichlet one."""
    curve = tune(problem, SearchOptions(), Inline()).curve
    grouped = best_of([point for point in curve if point.rho_within is not None])
    plain = best_of([point for point in curve if point.rho_within is None])
    assert grouped is not None
    assert plain is not None
    return grouped, plain


def rescored(problem: TuningProblem, point: Point, method: Method, replications: int | None = None) -> Point:
    options = SearchOptions(method=method, estimators=(point.estimator,), replications=replications)
    scorer = Scorer(problem, plan_effort(problem, options, False), options.min_valid_rate)
    return scorer.score([point.candidate], Inline())[0].point


def _ratio(point: Point, rival: Point) -> float:
    return (point.rmse or np.nan) / (rival.rmse or np.nan)


def _name(point: Point) -> str:
    return f"rho_t {point.rho_t:g} and rho_within {point.rho_within:g} with {point.estimator}"
