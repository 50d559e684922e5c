"""How the choice fares under other models: refits to a resampled pilot, and stated changes.

Each model's losses come from the closed form, scaled to pass through the curve at the tuned model. That
keeps whatever replay and the finite library found, at the cost of neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.runner import Runner
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors
from mixwell.method.tuning.curve import ScoredPoint, preference, rounded, with_pilot_error
from mixwell.method.tuning.effort import chunked, model_seconds
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.problem import Candidate, TuningProblem
from mixwell.method.tuning.results import Change, Point, Scenario, Stability

BAND_LEVEL = 0.9
NEAR_BEST = 1.05


@dataclass(frozen=True)
class ChangedModel:
    change: Change
    factor: float
    description: str
    model: Model


def variants(problem: TuningProblem) -> list[ChangedModel]:
    model, found = problem.model, []
    for factor, words in ((0.5, "half as large"), (2.0, "twice as large")):
        found += [
            ChangedModel(
                "slopes", factor, f"Spillover {words}", replace(model, theta=model.spillover * factor)
            ),
            ChangedModel(
                "tau2", factor, f"Variance between clusters {words}", replace(model, tau2=model.tau2 * factor)
            ),
            ChangedModel(
                "sigma2",
                factor,
                f"Variance within clusters {words}",
                replace(model, sigma2=model.sigma2 * factor),
            ),
        ]
    found.append(ChangedModel("slopes", 0.0, "No spillover", replace(model, theta=model.theta * 0)))
    if problem.groups is not None:
        for factor in (0.1, 0.25, 0.5):
            words = f"Slopes differ inside each group by up to ±{factor:.0%} of the largest slope"
            found.append(
                ChangedModel("slopes_within_groups", factor, words, uneven(model, problem.groups, factor))
            )
    order = ("slopes", "tau2", "sigma2", "slopes_within_groups")
    return sorted(found, key=lambda variant: (order.index(variant.change), variant.factor))


def uneven(model: Model, groups: Sequence[int], factor: float) -> Model:
    """The model with the slopes on each group's arms fanned out evenly, by ± factor × the largest slope."""
    fan = np.zeros(len(groups))
    for group in set(groups):
        members = np.flatnonzero(np.array(groups) == group)
        if len(members) > 1:
            fan[members] = np.linspace(-1, 1, len(members))
    return replace(model, theta=model.spillover + factor * np.ptp(model.theta, axis=1).max() * fan)


def losses_under(
    problem: TuningProblem, curve: Sequence[ScoredPoint], models: Sequence[Model], runner: Runner
) -> Floats:
    """(2, models, points) each point's loss, without and with the pilot's error."""
    designs = [list(group) for _, group in groupby(curve, lambda scored: scored.point.candidate)]
    groups = chunked(designs, len(models) * model_seconds(len(problem.arms)))
    return np.dstack(runner.map(partial(_losses, problem, models), groups, until=1))


def sensitivity(
    changes: Sequence[ChangedModel], losses: Floats, points: Sequence[Point], safe: Point
) -> list[Scenario]:
    chosen, found = points.index(safe), []
    for variant, row, winner in zip(changes, losses, _winners(losses, points), strict=True):
        point = points[winner]
        figures = rounded(row[chosen]), rounded(row[winner]), rounded(_ratio(row, row[winner])[chosen])
        place = point.rho_t, point.rho_within, point.estimator
        found.append(Scenario(variant.change, variant.factor, variant.description, *figures, *place))
    return found


def stability(losses: Floats, points: Sequence[Point], safe: Point) -> Stability:
    least = losses[np.arange(len(losses)), _winners(losses, points)]
    regrets = _ratio(losses[:, points.index(safe)], least)
    return Stability(len(losses), BAND_LEVEL, float((regrets <= NEAR_BEST).mean()), rounded(regrets.mean()))


def with_bands(losses: Floats, points: Sequence[Point]) -> list[Point]:
    """The points, with their bands and shares of wins over the resamples."""
    winners = _winners(losses, points)
    lows, highs = np.quantile(losses, [(1 - BAND_LEVEL) / 2, (1 + BAND_LEVEL) / 2], axis=0)
    return [
        replace(point, band=(rounded(low), rounded(high)), win_share=winners.count(index) / len(losses))
        for index, (point, low, high) in enumerate(zip(points, lows, highs, strict=True))
    ]


def _ratio(loss: Floats, least: Floats) -> Floats:
    return np.asarray(np.maximum(loss / np.maximum(least, 1e-150), 1))


def _winners(losses: Floats, points: Sequence[Point]) -> list[int]:
    order = sorted((i for i, p in enumerate(points) if p.eligible), key=lambda i: preference(points[i]))
    ranked = losses[:, order]
    tied = ranked <= ranked.min(axis=1, keepdims=True) * (1 + 1e-7)
    return [order[first] for first in tied.argmax(axis=1)]


def _losses(problem: TuningProblem, models: Sequence[Model], designs: Sequence[list[ScoredPoint]]) -> Floats:
    return np.dstack([_design_losses(problem, models, one[0].point.candidate, one) for one in designs])


def _design_losses(
    problem: TuningProblem, models: Sequence[Model], candidate: Candidate, curve: list[ScoredPoint]
) -> Floats:
    form, everyone = ClosedForm(problem.ideal(candidate), problem.plan), (problem.model, *models)
    dm, columns = [form.errors(model) for model in everyone], []
    for scored in curve:
        errors = dm
        if scored.point.estimator == "lm":
            errors = list(map(problem.lm(form).errors, everyone))
        elif scored.point.estimator == "dm_corrected" and scored.correction is not None:
            errors = [PredictedErrors(one.bias * 0, one.covariance + scored.correction) for one in dm]
        point = scored.point
        plain = doubted = [problem.objective.loss(one) for one in errors]
        if point.loss_with_pilot_error != point.loss:
            widened = (with_pilot_error(point.estimator, one, scored.correction) for one in errors)
            doubted = list(map(problem.objective.loss, widened))
        columns.append([_anchored(plain, point.loss), _anchored(doubted, point.loss_with_pilot_error)])
    return np.moveaxis(np.array(columns), 0, -1)


def _anchored(losses: Sequence[float], on_curve: float | None) -> Floats:
    """The other models' losses, scaled so that the first, the tuned model's, is the curve's."""
    return np.multiply(losses[1:], (on_curve or 0) / losses[0] if losses[0] > 0 else 1, dtype=np.float64)
