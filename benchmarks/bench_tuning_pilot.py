"""From a simulated pilot through tuning: whether the choice keeps its word, and corrected intervals cover."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.report import Figure
from benchmarks.reproduce import setting
from mixwell.data.memory import table_of_units
from mixwell.method.arrays import Floats
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.design.library import Library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.options import EstimationOptions as Analysis
from mixwell.method.estimation.slopes import FULL
from mixwell.method.runner import Inline
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors
from mixwell.method.tuning.curve import Scorer, best_of, safest
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.pilot import FittedPilot, fit_pilot
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import CLUSTER_UNIFORM, ESTIMATORS, Estimator, SearchOptions, TuningProblem
from mixwell.method.tuning.results import Point
from mixwell.method.tuning.tune import search

PILOT_CLUSTERS = 402
PILOT_RHO_T = (0.1, 0.5, 0.9)
COVERAGE_SETTINGS = ((0.3, 0.05), (0.5, 0.05), (0.5, 0.1), (0.8, 0.1), (0.8, 0.2))  # rho_u, c
TUNED_FOR: tuple[Estimator, ...] = ("dm", "dm_corrected")
SKEWED = Sizes.from_moments(9.25, 282)
PLANS = (  # the pilot's clusters, and the main run
    (1000, TrafficPlan(2000, SKEWED)),
    (1000, TrafficPlan(20_000, SKEWED)),
    (400, TrafficPlan(200, Sizes.of([50]))),
)
SPILLOVERS = (0, 0.01, 0.03, 0.1, 0.3, 1)  # the published study's c
CLOSED_FORM = SearchOptions(method="closed_form")


def run(quick: bool) -> Iterable[Figure]:
    yield from _safe_figures(quick)
    for rho_u, c in COVERAGE_SETTINGS[:: 3 if quick else 1]:
        for estimator, (plain, corrected) in coverage(setting(rho_u, c), 10 if quick else 500).items():
            where = f"rho_u {rho_u:g}, c {c:g}, tuned for {estimator}"
            yield Figure(f"Coverage of DM, {where}", f"{plain:.3f}")
            yield Figure(f"Coverage of dm_corrected, {where}", f"{corrected:.3f}")


def _safe_figures(quick: bool) -> Iterable[Figure]:
    truths = [setting(rho_u, c) for rho_u in (0.1, 0.5) for c in SPILLOVERS] + list(map(two_arms, SPILLOVERS))
    cases = list(product(PLANS, truths))[:: 17 if quick else 1]
    for estimators in (ESTIMATORS, ("dm", "lm")):
        runs = 5 if quick else 60
        found = [
            choices(replace(truth, plan=plan), pilot, estimators, runs) for (pilot, plan), truth in cases
        ]
        for name in ("safe", "best"):
            what = f"{name}, among {', '.join(estimators)}, {len(cases)} settings"
            uniform, stated = np.array([one[name] for one in found]).T
            yield Figure(f"{what}: RMSE over cluster-uniform's, at worst", f"{uniform.max():.3f}")
            yield Figure(f"{what}: RMSE over cluster-uniform's, mean", f"{uniform.mean():.3f}")
            yield Figure(f"{what}: RMSE over cluster-uniform's, at best", f"{uniform.min():.3f}")
            yield Figure(f"{what}: RMSE over that stated, at worst", f"{stated.max():.3f}")


def two_arms(slope: float) -> TuningProblem:
    """Both arms' outcomes move alike with the treated share."""
    model = Model.stated([0, 0], [[slope], [slope]], 1, 1 / 9)
    return TuningProblem(("control", "treated"), model, PLANS[0][1], (1, 1), library="ideal")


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
    for pilot, curve in _tunings(
        truth, replace(CLOSED_FORM, estimators=TUNED_FOR), runs, rng, PILOT_CLUSTERS
    ):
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


def choices(
    truth: TuningProblem, pilot_clusters: int, estimators: tuple[Estimator, ...], runs: int
) -> dict[str, tuple[float, float]]:
    """For `safe` and `best`, over many pilots: the true RMSE over cluster-uniform's, and over that stated."""
    options, rng = replace(CLOSED_FORM, estimators=estimators), np.random.default_rng(1)
    uniform = ClosedForm(truth.ideal(CLUSTER_UNIFORM), truth.plan).errors(truth.model).rmse.mean()
    true, stated = np.zeros((2, len(truth.arms) - 1)), np.zeros(2)
    for pilot, curve in _tunings(truth, options, runs, rng, pilot_clusters):
        safe, best = safest(curve), best_of(curve)
        assert safe is not None
        assert best is not None
        true += [_true_rmse(truth, pilot, point) ** 2 for point in (safe, best)]
        stated += np.array([safe.rmse_with_pilot_error, best.rmse])
    rmse = np.sqrt(true / runs).mean(axis=1)
    return {name: (rmse[i] / uniform, rmse[i] * runs / stated[i]) for i, name in enumerate(("safe", "best"))}


def _tunings(
    truth: TuningProblem, options: SearchOptions, runs: int, rng: np.random.Generator, clusters: int
) -> Iterable[tuple[FittedPilot, list[Point]]]:
    """Each run's pilot and curve. Stability and sensitivity do not bear on the choice."""
    library = build_library(DesignSpec(truth.weights, PILOT_RHO_T))
    for _ in range(runs):
        pilot = fit_pilot(simulate(truth, library, clusters, rng), "y", FULL, Inline())
        problem = replace(truth, model=pilot.model)
        scorer = Scorer(problem, plan_effort(problem, options, True), 0.99, pilot.covariance)
        yield pilot, [scored.point for scored in search(scorer, options, Inline())]


def _best(curve: list[Point], *estimators: Estimator) -> Point:
    best = best_of([point for point in curve if point.estimator in estimators])
    assert best is not None
    return best


def _true_rmse(truth: TuningProblem, pilot: FittedPilot, point: Point) -> Floats:
    form = ClosedForm(truth.ideal(point.candidate), truth.plan)
    errors = (truth.lm(form) if point.estimator == "lm" else form).errors(truth.model)
    if point.estimator == "dm_corrected":  # given this pilot, its mistake is a bias
        errors = PredictedErrors(errors.bias - form.errors(pilot.model).bias, errors.covariance)
    return errors.rmse
