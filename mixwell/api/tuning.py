"""A tuning from its request to its result. Jobs, commands and notebooks share it."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mixwell.api.design import number_groups
from mixwell.api.tuning_schemas import (
    Best,
    ModelRequest,
    PilotTuning,
    PlanRequest,
    TunedModel,
    TunedPlan,
    TuningOptions,
    TuningResult,
    no_sizes,
)
from mixwell.data.files.names import listed
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.loaded import load_cells
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.slopes import Slopes
from mixwell.method.metric import Metric, as_metric
from mixwell.method.notice import Notice, order_notices
from mixwell.method.runner import ProgressRange, Runner
from mixwell.method.tuning.advice import despite_curvature
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.model import Model, variance_components
from mixwell.method.tuning.pilot import FittedPilot, fit_pilot
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Objective, SearchOptions, TuningProblem
from mixwell.method.tuning.results import Point, Tuning
from mixwell.method.tuning.tune import tune

_READING, _FITTING, _CHECKING = 0.2, 0.1, 0.2  # of the progress
_DOUBTS = ("nonlinear", "missing_outcomes", "cluster_size")


def tune_model(
    request: TuningOptions, model: ModelRequest, runner: Runner, max_seconds: float = math.inf
) -> TuningResult:
    problem = stated_problem(request, model)
    return _result(request, problem, tune(problem, options_of(request), runner, None, max_seconds), None)


def tune_rows(
    rows: Any,
    reading: DatasetOptions,
    request: PilotTuning,
    runner: Runner,
    limits: FileLimits = DEFAULT_LIMITS,
    max_seconds: float = math.inf,
) -> TuningResult:
    """Tune on a pilot's file or data frame, in this process."""
    with tempfile.TemporaryDirectory(prefix="mixwell-") as folder:
        defined = [] if request.metric is None else [tunable(as_metric(request.metric))]
        pilot = load_cells(rows, reading, Path(folder), ProgressRange(runner, 0, _READING), limits, defined)
        name, rest = metric_of(None, pilot.table.metrics), ProgressRange(runner, _READING, 1)
        return tune_pilot(request, pilot.table, name, rest, pilot.notices, max_seconds)


def tune_pilot(
    request: TuningOptions,
    table: CellTable,
    metric: str,
    runner: Runner,
    notices: Sequence[Notice] = (),
    max_seconds: float = math.inf,
) -> TuningResult:
    """`notices` are those from reading the pilot."""
    request = _for_kind(request, tunable(table.definition(metric)))
    pilot = fit_pilot(table, metric, request.slopes.resolve(table.arms), ProgressRange(runner, 0, _FITTING))
    doubts = _doubts(pilot, ProgressRange(runner, _FITTING, _CHECKING))
    plan = plan_of(request.plan, pilot.sizes)
    problem = problem_of(request, table.arms, pilot.model, plan, pilot.fitted.slopes)
    tuning = tune(problem, options_of(request), ProgressRange(runner, _CHECKING, 1), pilot, max_seconds)
    if pilot.groups:
        groups = {f"group_{number}": arms for number, arms in enumerate(pilot.groups, 1)}
        request = request.model_copy(update={"groups": groups})
    if any(notice.code == "nonlinear" for notice in doubts):
        tuning = replace(tuning, advice=despite_curvature(tuning.advice))
    notices = [*doubts, *notices, *order_notices("weights", table.arms, problem.weights), *tuning.notices]
    return _result(request, problem, replace(tuning, notices=notices), metric)


def _doubts(pilot: FittedPilot, runner: Runner) -> list[Notice]:
    """What an analysis of the pilot would warn of, where that also undermines a tuning."""
    options = EstimationOptions(metrics=(pilot.metric,), slopes=pilot.fitted.slopes)
    found = analyse(pilot.table, options, runner=runner).notices
    return [replace(n, message=f"In the pilot: {n.message}") for n in found if n.code in _DOUBTS]


def _for_kind(request: TuningOptions, metric: Metric) -> TuningOptions:
    if metric.quantile is None:
        return request
    if request.estimators and "dm" not in request.estimators:
        remedy = Remedy("Leave out {}.", Option("estimators"))
        raise Invalid("Where clusters mix the arms, only dm can estimate a quantile.", "estimators", remedy)
    return request.model_copy(update={"estimators": ["dm"]})


def tunable(metric: Metric) -> Metric:
    """Refuse, before any data are read, a kind of metric that has no model of spillover."""
    if metric.per == "cluster":
        raise Invalid(
            f"{metric.name!r} is a total per cluster. Mixing compares units inside a cluster, so it cannot "
            "make that more precise. Randomize per cluster (rho_t 1), or tune for a metric per unit.",
            "pilot.metric",
        )
    return metric


def check_model(request: TuningOptions, model: ModelRequest, max_seconds: float) -> None:
    """Refuse now what the job would refuse."""
    plan_effort(stated_problem(request, model), options_of(request), False, max_seconds)


def check_pilot(request: TuningOptions, arms: Sequence[str], clusters: int, max_seconds: float) -> None:
    """The same before a pilot is read. Equal sizes stand in for its own, which can only add work."""
    slopes, blank = request.slopes.resolve(arms), Model(np.zeros((len(arms), len(arms))), 1, 0)
    if slopes.needs_folds:
        slopes = replace(slopes, penalty=1.0)  # the fit will have chosen one
    plan = plan_of(request.plan, Sizes.of([1], [clusters]))
    plan_effort(problem_of(request, tuple(arms), blank, plan, slopes), options_of(request), True, max_seconds)


def _result(
    request: TuningOptions, problem: TuningProblem, tuning: Tuning, metric: str | None
) -> TuningResult:
    model, plan = problem.model, problem.plan
    tuned = TunedModel(
        arms=list(problem.arms),
        beta=model.beta.tolist(),
        delta=model.delta.tolist(),
        sigma2=model.sigma2,
        tau2=model.tau2,
    )
    chosen = {
        name: Best.model_validate(vars(point) | {"design": _design(request, problem, point)})
        for name, point in (("best", tuning.best), ("safe", tuning.safe))
    }
    return TuningResult(
        **vars(tuning) | chosen,
        design=_design(request, problem, tuning.best),
        model=tuned,
        plan=TunedPlan(clusters=plan.clusters, size_mean=plan.sizes.mean, size_variance=plan.sizes.variance),
        slopes=replace(request.slopes, sharing=problem.slopes.sharing),
        metric=metric,
        objective=request.objective,
    )


def _design(request: TuningOptions, problem: TuningProblem, best: Point) -> dict[str, Any]:
    fields = {
        "arms": list(problem.arms),
        "rho_t": best.rho_t,
        "groups": None if best.rho_within is None else request.groups,
        "rho_within": best.rho_within,
        "weights": request.weights,
        "library_size": request.library_size,
        "seed": request.seed,
        "name": request.name,
    }
    return {name: value for name, value in fields.items() if value is not None}


def stated_problem(request: TuningOptions, stated: ModelRequest) -> TuningProblem:
    arms = tuple(stated.arms)
    _check_length(stated.beta, arms, "model.beta")
    noise = variance_components(stated.sigma2, stated.tau2, stated.variance, stated.rho_u)
    model = Model.stated(stated.beta, stated.delta, *noise)
    return problem_of(request, arms, model, plan_of(request.plan), request.slopes.resolve(arms))


def problem_of(
    request: TuningOptions, arms: tuple[str, ...], model: Model, plan: TrafficPlan, slopes: Slopes
) -> TuningProblem:
    weights = request.weights or [1.0] * len(arms)
    _check_length(weights, arms, "weights")
    return TuningProblem(
        arms=arms,
        model=model,
        plan=plan,
        weights=tuple(weights),
        groups=_groups(request, arms),
        slopes=slopes,
        objective=_objective(request, arms),
        variance=request.variance,
        library=request.library,
        library_size=request.library_size,
        seed=request.seed,
    )


def options_of(request: TuningOptions) -> SearchOptions:
    return SearchOptions(
        rho_t=tuple(request.rho_t) if request.rho_t else None,
        rho_within=tuple(request.rho_within) if request.rho_within else None,
        search=request.search,
        method=request.method,
        estimators=tuple(request.estimators) if request.estimators else None,
        replications=request.replications,
        resamples=request.resamples,
        min_valid_rate=request.min_valid_rate,
        max_bias_ratio=request.max_bias_ratio,
    )


def plan_of(request: PlanRequest, pilot_sizes: Sizes | None = None) -> TrafficPlan:
    """Listed sizes say how many clusters there are. Failing that, the pilot does."""
    sizes = request.stated() or pilot_sizes
    if sizes is None:
        raise no_sizes()
    counted = sizes if request.sizes or request.size_histogram else pilot_sizes
    clusters = request.clusters or (round(float(counted.counts.sum())) if counted else 0)
    if clusters < 2:
        remedy = Remedy("Give two or more with {}.", Option("plan.clusters"))
        raise Invalid("The main run's clusters are not known.", "plan.clusters", remedy)
    return TrafficPlan(clusters, sizes)


def metric_of(named: str | None, metrics: Sequence[str], field: str = "pilot.metric") -> str:
    if named is not None:
        return named
    if len(metrics) != 1:
        remedy = Remedy("Name the metric to use with {}.", Option(field))
        raise Invalid(f"The data have {listed(metrics, 20) or 'no metric'}.", field, remedy)
    return metrics[0]


def _check_length(values: Sequence[float], arms: Sequence[str], field: str) -> None:
    if len(values) != len(arms):
        raise Invalid(f"{field} has {len(values)} values for {len(arms)} arms. Give one for each arm.", field)


def _groups(request: TuningOptions, arms: Sequence[str]) -> tuple[int, ...] | None:
    if not request.groups:
        if request.rho_within:
            raise Invalid("rho_within acts inside groups. Give groups too, or leave it out.", "rho_within")
        return None
    return number_groups(list(arms), request.groups)


def _objective(request: TuningOptions, arms: Sequence[str]) -> Objective:
    if (request.objective == "weighted") != (request.importance is not None):
        remedy = Remedy(
            "Give both {} and {}, or neither.", Option("objective", "weighted"), Option("importance")
        )
        raise Invalid("A weighted objective and the arms' importance go together.", "importance", remedy)
    if request.importance is None:
        return Objective(request.objective)
    for arm in request.importance:
        if arm not in arms[1:]:
            raise Invalid(f"importance names {arm!r}. Name only arms other than control.", "importance")
    if not any(request.importance.values()):
        raise Invalid("importance is 0 for every arm. Give one a weight above 0.", "importance")
    return Objective("weighted", tuple(request.importance.get(arm, 0.0) for arm in arms[1:]))
