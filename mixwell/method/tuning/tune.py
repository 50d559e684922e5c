"""A whole tuning: search the candidates, test the choice, and advise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.runner import ProgressRange, Runner
from mixwell.method.tuning.advice import advise, baseline
from mixwell.method.tuning.curve import ScoredPoint, Scorer, best_of, loss_of, rounded, safest
from mixwell.method.tuning.effort import RHO_T, first_grid, grid_beyond, neighbours_to_try, plan_effort
from mixwell.method.tuning.pilot import FittedPilot
from mixwell.method.tuning.problem import CLUSTER_UNIFORM, ESTIMATORS, Candidate, SearchOptions, TuningProblem
from mixwell.method.tuning.results import ArmError, Point, Tuning
from mixwell.method.tuning.robustness import losses_under, sensitivity, stability, variants, with_bands

_FLAT = 0.002  # the search ends where neighbours are this close to the best, or within replay's own error


def tune(
    problem: TuningProblem,
    options: SearchOptions,
    runner: Runner,
    pilot: FittedPilot | None = None,
    max_seconds: float = math.inf,
) -> Tuning:
    """Find the design and estimator with the least loss. `pilot` is the one that the model was fitted to."""
    if pilot is not None and pilot.apart is not None:
        problem, inside = replace(problem, groups=pilot.apart), options.rho_within or options.rho_t or RHO_T
        options = replace(options, rho_t=(1.0,), rho_within=inside, groups_apart=True)
    effort = plan_effort(problem, options, pilot is not None, max_seconds)
    scorer = Scorer(problem, effort, options.min_valid_rate, pilot.covariance if pilot else None)
    split = 0.9 if effort.method == "replay" else 0.5
    curve = search(scorer, options, ProgressRange(runner, 0, split - 0.05))
    known = [scored for scored in curve if scored.errors is not None]
    points = [scored.point for scored in known]
    best, safe = best_of(points), safest(points)
    if best is None or safe is None:
        raise _none_eligible(curve, options)
    per_cluster = _uniform(scorer, curve, ProgressRange(runner, split - 0.05, split))
    uniform = baseline(safe, per_cluster, problem.plan.clusters, pilot.table.clusters if pilot else 0)

    changes, refits, middle = variants(problem), [], (2 * split + 1) / 3
    if pilot is not None and effort.resamples:
        refits = pilot.resample(effort.resamples, problem.seed, ProgressRange(runner, split, middle))
    models = [*(change.model for change in changes), *refits]
    plain, doubted = losses_under(problem, known, models, ProgressRange(runner, middle, 1))
    scenarios = sensitivity(changes, doubted[: len(changes)], points, safe)
    summary = stability(doubted[len(changes) :], points, safe) if refits else None
    marked = with_bands(plain[len(changes) :], points) if refits else points

    advised = known[points.index(safe)]
    return Tuning(
        best=marked[points.index(best)],
        safe=marked[points.index(safe)],
        curve=sorted([*marked, *(scored.point for scored in curve if scored.errors is None)], key=_place),
        effects=_by_arm(problem, advised),
        cluster_uniform=uniform,
        stability=summary,
        sensitivity=scenarios,
        advice=advise(safe, _bias_ratio(advised), options.max_bias_ratio, uniform, summary, scenarios),
        method=effort.method,
        replications=effort.replications or None,
        notices=[*effort.notices, *(pilot.notices if pilot else ())],
    )


def search(scorer: Scorer, options: SearchOptions, runner: Runner) -> list[ScoredPoint]:
    """The curve alone: the first grid, then rounds around the best and the safe design of each family."""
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
        nearby = (_next(family, safe) for family in families if family for safe in (False, True))
        fresh = [c for c in dict.fromkeys(chain(*nearby)) if c.rho_t == 1 or not options.groups_apart]
        if not fresh:
            break
        start, step = first + (1 - first) * done / rounds, (1 - first) / rounds
        curve += scorer.score(fresh, ProgressRange(runner, start, start + step))
    return curve


def _next(family: Sequence[Point], safe: bool) -> list[Candidate]:
    best = best_of(family, safe)
    if best is None:  # more mixing leaves fewer arms empty
        lowest = min(family, key=lambda point: point.rho_t)
        return [Candidate(rho_t, lowest.rho_within) for rho_t in grid_beyond([lowest.rho_t, 1], lowest.rho_t)]
    losses = {p.candidate: loss_of(p, safe) for p in family if p.estimator == best.estimator}
    return neighbours_to_try(best.candidate, losses, max(_FLAT * loss_of(best, safe), best.mc_error or 0))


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


def _bias_ratio(scored: ScoredPoint) -> float:
    """The largest, over arms, of the bias that the pilot leaves plausible over the standard deviation."""
    errors = scored.errors
    assert errors is not None
    squares = errors.bias**2
    if scored.point.estimator == "dm" and scored.correction is not None:
        squares = squares + np.maximum(np.diag(scored.correction), 0)
    return float((np.sqrt(squares) / np.maximum(errors.sd, 1e-150)).max())


def _by_arm(problem: TuningProblem, scored: ScoredPoint) -> list[ArmError]:
    errors = scored.errors
    assert errors is not None
    rows = zip(problem.arms[1:], problem.model.effects, errors.bias, errors.sd, errors.rmse, strict=True)
    return [ArmError(arm, *map(rounded, figures)) for arm, *figures in rows]


def _place(point: Point) -> tuple[float, float, int]:
    return (
        -1 if point.rho_within is None else point.rho_within,
        point.rho_t,
        ESTIMATORS.index(point.estimator),
    )
