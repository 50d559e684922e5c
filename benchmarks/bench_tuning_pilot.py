"""From a simulated pilot through tuning: what its noise costs, and whether corrected intervals cover."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks.report import Figure
from benchmarks.reproduce import published, setting
from mixwell.data.memory import table_of_units
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.design.library import Library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.options import EstimationOptions as Analysis
from mixwell.method.estimation.slopes import FULL
from mixwell.method.runner import Inline
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors
from mixwell.method.tuning.curve import Scorer, best_of
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.pilot import FittedPilot, fit_pilot
from mixwell.method.tuning.problem import Estimator, SearchOptions, TuningProblem
from mixwell.method.tuning.results import Point
from mixwell.method.tuning.tune import search, tune

PILOT_CLUSTERS = 402
PILOT_DESIGN = DesignSpec((1, 1, 1), (0.1, 0.5, 0.9))
COVERAGE_SETTINGS = ((0.3, 0.05), (0.5, 0.05), (0.5, 0.1), (0.8, 0.1), (0.8, 0.2))  # rho_u, c
TUNED_FOR: tuple[Estimator, ...] = ("dm", "dm_corrected")
CLOSED_FORM = SearchOptions(method="closed_form")


def run(quick: bool) -> Iterable[Figure]:
    for rho_u, c in COVERAGE_SETTINGS[:: 3 if quick else 1]:
        for estimator, (plain, corrected) in coverage(setting(rho_u, c), 20 if quick else 500).items():
            what = f"Coverage of dm_corrected (DM), rho_u {rho_u:g}, c {c:g}, tuned for {estimator}"
            target, met = ("≥ 0.92", corrected >= 0.92) if plain < 0.7 else ("", None)
            yield Figure(what, f"{corrected:.3f} ({plain:.3f})", target, met)

    rows = published("best_designs")[:: 7 if quick else 1]
    ratios = np.array([regrets(setting(row["rho_u"], row["c"]), 5 if quick else 50) for row in rows])
    for index, among in enumerate(("DM and LM", "all three estimators")):
        means = ratios[..., index].mean(axis=1)
        worst = rows[int(means.argmax())]
        yield Figure(
            f"RMSE tuned on a pilot over that tuned on the truth, {len(rows)} settings, {among}",
            f"mean {means.mean():.3f}, median {np.median(ratios[..., index]):.3f}, "
            f"worst setting {means.max():.3f} (rho_u {worst['rho_u']:g}, c {worst['c']:g})",
        )


def simulate(problem: TuningProblem, library: Library, clusters: int, rng: np.random.Generator) -> CellTable:
    """An experiment on unit rows, which shares no code with replay."""
    model, arms = problem.model, len(problem.arms)
    sizes = rng.choice(problem.plan.sizes.values, clusters, p=problem.plan.sizes.chances)
    counts = rng.multinomial(sizes, rng.choice(library.vectors, clusters, p=library.weights))
    cluster, arm = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), arms)
    mean = model.beta[arm] + (model.delta[arm] * (counts / sizes[:, None])[cluster, 1:]).sum(axis=1)
    noise = rng.normal(0, model.tau2**0.5, clusters)[cluster] + rng.normal(0, model.sigma2**0.5, len(arm))
    return table_of_units(problem.arms, cluster, arm, {"y": mean + noise})


def coverage(truth: TuningProblem, runs: int) -> dict[Estimator, tuple[float, float]]:
    """For the design tuned for each estimator: how often DM and dm_corrected cover in the main run."""
    rng, hits = np.random.default_rng(0), np.zeros((len(TUNED_FOR), 2))
    deployed = replace(truth, library="finite")
    for pilot, curve in _tunings(truth, replace(CLOSED_FORM, estimators=TUNED_FOR), runs, rng):
        for index, estimator in enumerate(TUNED_FOR):
            library = build_library(deployed.spec(_best(curve, estimator).candidate))
            main = simulate(truth, library, truth.plan.clusters, rng)
            for effect in analyse(main, Analysis(), runner=Inline(), pilot=pilot.table).metrics["y"].effects:
                if effect.estimator in TUNED_FOR and effect.interval is not None:
                    true = truth.model.effects[truth.arms.index(effect.arm) - 1]
                    hits[index, TUNED_FOR.index(effect.estimator)] += (
                        effect.interval[0] <= true <= effect.interval[1]
                    )
    rates = hits / (runs * (len(truth.arms) - 1))
    return {
        name: (float(plain), float(corrected))
        for name, (plain, corrected) in zip(TUNED_FOR, rates, strict=True)
    }


def regrets(truth: TuningProblem, runs: int) -> list[tuple[float, float]]:
    """For each pilot, the true RMSE of its choice over the least: among DM and LM, and among all three."""
    least = tune(truth, CLOSED_FORM, Inline()).best.rmse or np.nan
    return [
        (
            _true_rmse(truth, pilot, _best(curve, "dm", "lm")) / least,
            _true_rmse(truth, pilot, _best(curve, "dm", "lm", "dm_corrected")) / least,
        )
        for pilot, curve in _tunings(truth, CLOSED_FORM, runs, np.random.default_rng(1))
    ]


def _tunings(
    truth: TuningProblem, options: SearchOptions, runs: int, rng: np.random.Generator
) -> Iterable[tuple[FittedPilot, list[Point]]]:
    """Each run's pilot and curve. Stability and sensitivity do not bear on the choice."""
    library = build_library(PILOT_DESIGN)
    for _ in range(runs):
        pilot = fit_pilot(simulate(truth, library, PILOT_CLUSTERS, rng), "y", FULL, Inline())
        problem = replace(truth, model=pilot.model)
        scorer = Scorer(problem, plan_effort(problem, options, True), 0.99, pilot.fitted.covariance)
        yield pilot, [scored.point for scored in search(scorer, options, Inline())]


def _best(curve: list[Point], *estimators: Estimator) -> Point:
    best = best_of([point for point in curve if point.estimator in estimators])
    assert best is not None
    return best


def _true_rmse(truth: TuningProblem, pilot: FittedPilot, point: Point) -> float:
    form = ClosedForm(truth.ideal(point.candidate), truth.plan)
    errors = (truth.lm(form) if point.estimator == "lm" else form).errors(truth.model)
    if point.estimator == "dm_corrected":  # given this pilot, its mistake is a bias
        errors = PredictedErrors(errors.bias - form.errors(pilot.model).bias, errors.covariance)
    return float(errors.rmse.mean())
