"""The closed form against long replays, at the fewest clusters for which `auto` picks it."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.report import Figure
from mixwell.method.arrays import Floats
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.runner import Inline
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Estimator, SearchOptions, TuningProblem
from mixwell.method.tuning.tune import tune

COMPARED: tuple[Estimator, ...] = ("dm", "lm")
SKEWED = Sizes.from_moments(9.25, 282)
_HIGH = np.array([[0.0], [0], [1], [1]])


@dataclass(frozen=True)
class Case:
    name: str
    weights: tuple[float, ...]
    sizes: Sizes
    slopes: Slopes = FULL
    groups: tuple[int, ...] | None = None


CASES = (
    Case("3 arms, clusters of 50", (1, 1, 1), Sizes.of([50])),
    Case("2 arms, skewed sizes", (1, 1), SKEWED),
    Case("3 arms, clusters of 2", (1, 1, 1), Sizes.of([2])),
    Case("3 unequal arms, skewed sizes", (2, 1, 1), SKEWED),
    Case("2 arms, one cluster in 20 is 50 times as large", (1, 1), Sizes.of([4, 200], [0.95, 0.05])),
    Case("6 arms, clusters of 10", (1,) * 6, Sizes.of([10])),
    Case("4 arms in groups, slopes on a group", (1,) * 4, Sizes.of([20]), Slopes(_HIGH), (0, 0, 1, 1)),
    Case("4 arms, shared slopes", (1,) * 4, Sizes.of([20]), Slopes(sharing="shared")),
)


def run(quick: bool) -> Iterable[Figure]:
    for case in CASES[: 2 if quick else None]:
        for estimator in COMPARED:
            clusters, gaps = disagreement(case, estimator, 3000 if quick else 12_000)
            what = f"Largest gap in sd from replay: {estimator}, {case.name}, {clusters} clusters"
            yield Figure(what, f"{np.abs(gaps).max():.3g}")


def disagreement(case: Case, estimator: Estimator, replications: int) -> tuple[int, Floats]:
    """The fewest clusters at which `auto` picks the closed form, and its relative error at each design."""
    arms, basis = len(case.weights), case.slopes.basis(len(case.weights))
    coefficients = np.random.default_rng(0).normal(0, 0.5, (1 if case.slopes.coupled else arms, len(basis.T)))
    model = Model(np.broadcast_to(coefficients @ basis.T, (arms, arms)), 1, 0.3)
    options = SearchOptions(
        rho_t=(0, 0.1, 0.5, 0.9, 1), rho_within=(0,), search=False, estimators=(estimator,)
    )

    def planned(clusters: int) -> TuningProblem:
        names, plan = tuple(map(str, range(arms))), TrafficPlan(clusters, case.sizes)
        return TuningProblem(names, model, plan, case.weights, case.groups, case.slopes, variance="hc1")

    def picked(clusters: int) -> bool:
        return plan_effort(planned(clusters), options, False).method == "closed_form"

    problem = planned(bisect_left(range(10_000), True, lo=2, key=picked))
    predicted = tune(problem, options, Inline()).curve
    replayed = tune(problem, replace(options, method="replay", replications=replications), Inline()).curve
    gaps = [(ours.sd or 0) / (theirs.sd or 1) - 1 for ours, theirs in zip(predicted, replayed, strict=True)]
    return problem.plan.clusters, np.array(gaps)
