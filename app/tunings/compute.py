"""A tuning from its request to its result. It needs no database, so jobs and the command line share it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from app.core.estimation.cells import CellTable
from app.core.notice import Notice, order_notices
from app.core.runner import Runner, Stage
from app.core.tuning.effort import plan_effort
from app.core.tuning.model import Model
from app.core.tuning.pilot import fit_pilot
from app.core.tuning.plan import Sizes
from app.core.tuning.problem import Problem
from app.core.tuning.results import Point, Tuning
from app.core.tuning.tune import tune
from app.tunings.resolve import options_of, plan_of, problem_of, stated_problem
from app.tunings.schemas import Best, ModelRequest, TunedModel, TunedPlan, TuningOptions, TuningResult

_FITTING = 0.1


def tune_model(
    request: TuningOptions, model: ModelRequest, runner: Runner, max_seconds: float = math.inf
) -> TuningResult:
    problem = stated_problem(request, model)
    return _result(request, problem, tune(problem, options_of(request), runner, None, max_seconds), None)


def tune_pilot(
    request: TuningOptions,
    table: CellTable,
    metric: str,
    runner: Runner,
    notices: Sequence[Notice] = (),
    max_seconds: float = math.inf,
) -> TuningResult:
    """`notices` are those from reading the pilot."""
    pilot = fit_pilot(table, metric, request.slopes.resolve(table.arms), Stage(runner, 0, _FITTING))
    plan = plan_of(request.plan, pilot.sizes)
    problem = problem_of(request, table.arms, pilot.model, plan, pilot.fitted.slopes)
    tuning = tune(problem, options_of(request), Stage(runner, _FITTING, 1), pilot, max_seconds)
    order = order_notices("weights", table.arms, problem.weights)
    return _result(request, problem, replace(tuning, notices=[*notices, *order, *tuning.notices]), metric)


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


def _result(request: TuningOptions, problem: Problem, tuning: Tuning, metric: str | None) -> TuningResult:
    model, plan = problem.model, problem.plan
    tuned = TunedModel(
        arms=list(problem.arms),
        beta=model.beta.tolist(),
        delta=model.delta.tolist(),
        sigma2=model.sigma2,
        tau2=model.tau2,
    )
    return TuningResult(
        **vars(tuning) | {"best": Best.model_validate(tuning.best)},
        design=_design(request, problem, tuning.best),
        model=tuned,
        plan=TunedPlan(clusters=plan.clusters, size_mean=plan.sizes.mean, size_variance=plan.sizes.variance),
        metric=metric,
        objective=request.objective,
    )


def _design(request: TuningOptions, problem: Problem, best: Point) -> dict[str, Any]:
    fields = {
        "arms": list(problem.arms),
        "rho_t": best.rho_t,
        "groups": None if best.rho_within is None else request.groups,
        "rho_within": best.rho_within,
        "weights": request.weights,
        "library_size": request.library_size,
        "seed": request.seed,
    }
    return {name: value for name, value in fields.items() if value is not None}
