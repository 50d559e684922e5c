"""A whole tuning: search the candidates, test the choice, and advise."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.runner import ProgressRange, Runner
from mixwell.method.tuning.advice import advise, baseline
from mixwell.method.tuning.closed_form import PredictedErrors
from mixwell.method.tuning.curve import ScoredPoint, Scorer, best_of, rounded
from mixwell.method.tuning.effort import first_grid, grid_beyond, neighbours_to_try, plan_effort
from mixwell.method.tuning.pilot import FittedPilot
from mixwell.method.tuning.problem import CLUSTER_UNIFORM, ESTIMATORS, Candidate, SearchOptions, TuningProblem
from mixwell.method.tuning.results import ArmError, Point, Tuning
from mixwell.method.tuning.robustness import losses_under, sensitivity, stability, variants

_FLAT = 0.002  # the search ends where neighbours are this close to the best, or within replay's own error


def tune(
    problem: TuningProblem,
    options: SearchOptions,
    runner: Runner,
    pilot: FittedPilot | None = None,
    max_seconds: float = math.inf,
) -> Tuning:
    """Find the design and estimator with the least loss. `pilot` is the one that the model was fitted to."""
    effort = plan_effort(problem, options, pilot is not None, max_seconds)
    covariance = pilot.fitted.covariance if pilot and "dm_corrected" in effort.estimators else None
    scorer = Scorer(problem, effort, options.min_valid_rate, covariance)
    split = 0.9 if effort.method == "replay" else 0.5
    curve = search(scorer, options, ProgressRange(runner, 0, split - 0.05))
    best = best_of([scored.point for scored in curve])
    if best is None:
        raise _none_eligible(curve, options)
    uniform = baseline(
        best, _uniform(scorer, curve, ProgressRange(runner, split - 0.05, split)), problem.plan.clusters
    )

    known = [scored for scored in curve if scored.errors is not None]
    points, changes, middle = [scored.point for scored in known], variants(problem), (2 * split + 1) / 3
    refits = []
    if pilot is not None and effort.resamples:
        refits = pilot.resample(effort.resamples, problem.seed, ProgressRange(runner, split, middle))
    losses = losses_under(
        problem, known, [*(v.model for v in changes), *refits], ProgressRange(runner, middle, 1)
    )
    scenarios = sensitivity(changes, losses[: len(changes)], points, best)
    summary, marked = stability(losses[len(changes) :], points, best) if refits else (None, points)

    errors = known[points.index(best)].errors
    assert errors is not None
    ratio = float((np.abs(errors.bias) / np.maximum(errors.sd, 1e-150)).max())
    return Tuning(
        best=marked[points.index(best)],
        curve=sorted([*marked, *(scored.point for scored in curve if scored.errors is None)], key=_place),
        effects=_by_arm(problem, errors),
        cluster_uniform=uniform,
        stability=summary,
        sensitivity=scenarios,
        advice=advise(best, ratio, options.max_bias_ratio, uniform, summary, scenarios),
        method=effort.method,
        replications=effort.replications or None,
        notices=[*effort.notices, *(pilot.notices if pilot else ())],
    )


def search(scorer: Scorer, options: SearchOptions, runner: Runner) -> list[ScoredPoint]:
    """The curve alone: the first grid, then rounds around the best plain and the best grouped design."""
    rounds = scorer.effort.rounds
    first = 0.7 if rounds else 1
    curve = scorer.score(
        first_grid(options, scorer.problem.groups is not None), ProgressRange(runner, 0, first)
    )
    for done in range(rounds):
        points = [scored.point for scored in curve]
        families = (
            [p for p in points if p.rho_within is None],
            [p for p in points if p.rho_within is not None],
        )
        fresh = [candidate for family in families if family for candidate in _next(family)]
        if not fresh:
            break
        start, step = first + (1 - first) * done / rounds, (1 - first) / rounds
        curve += scorer.score(fresh, ProgressRange(runner, start, start + step))
    return curve


def _next(family: Sequence[Point]) -> list[Candidate]:
    best = best_of(family)
    if best is None:  # more mixing leaves fewer arms empty
        lowest = min(family, key=lambda point: point.rho_t)
        return [Candidate(rho_t, lowest.rho_within) for rho_t in grid_beyond([lowest.rho_t, 1], lowest.rho_t)]
    losses = {
        p.candidate: p.loss or 0 if p.eligible else math.inf for p in family if p.estimator == best.estimator
    }
    return neighbours_to_try(best.candidate, losses, max(_FLAT * (best.loss or 0), best.mc_error or 0))


def _uniform(scorer: Scorer, curve: Sequence[ScoredPoint], runner: Runner) -> Point:
    """At rho_t = 1 the estimators coincide, so any of them serves."""
    found = [scored for scored in curve if scored.point.candidate == CLUSTER_UNIFORM]
    alone = replace(scorer, effort=replace(scorer.effort, estimators=("dm",)), pilot_covariance=None)
    return (found or alone.score([CLUSTER_UNIFORM], runner))[0].point


def _none_eligible(curve: Sequence[ScoredPoint], options: SearchOptions) -> Invalid:
    rate = max(scored.point.valid_rate for scored in curve)
    return Invalid(
        f"No candidate gives every arm some units in {options.min_valid_rate:.1%} of draws; the best does in "
        f"{rate:.1%}.",
        "plan.clusters",
        Remedy(
            "Plan more clusters, use fewer arms, or lower {} or {}.",
            Option("rho_t"),
            Option("min_valid_rate"),
        ),
    )


def _by_arm(problem: TuningProblem, errors: PredictedErrors) -> list[ArmError]:
    rows = zip(problem.arms[1:], problem.model.effects, errors.bias, errors.sd, errors.rmse, strict=True)
    return [ArmError(arm, *map(rounded, figures)) for arm, *figures in rows]


def _place(point: Point) -> tuple[float, float, int]:
    return (
        -1 if point.rho_within is None else point.rho_within,
        point.rho_t,
        ESTIMATORS.index(point.estimator),
    )
