"""Which configurations to try next, and which one looks best so far."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from mixwell.method.arrays import Floats
from mixwell.method.decision.rule import Goal
from mixwell.method.decision.space import Space, sobol
from mixwell.method.decision.surrogate import NoisyImprovement, ObservedEffects, Surrogate, chance_within, fit
from mixwell.method.runner import Runner

# The best configuration must keep to all the guardrails with at least this chance.
SAFE = 0.95

_POOL, _LEADERS, _NEIGHBOURS = 512, 6, 24
_RADII = (0.2, 0.1, 0.05, 0.025, 0.012, 0.006)
_SAME_POINT = 1e-6


@dataclass(frozen=True)
class Prediction:
    point: Floats  # (D,)
    effects: Mapping[str, tuple[float, float]]  # each metric's mean and standard deviation
    feasible: float  # the chance that every guardrail holds


@dataclass(frozen=True)
class Suggestions:
    """`best` is anywhere in the space and `best_tried` among the points observed; None if none is safe."""

    batch: tuple[Prediction, ...]
    best: Prediction | None
    best_tried: Prediction | None


@dataclass(frozen=True)
class _Search:
    space: Space
    goal: Goal
    models: Mapping[str, Surrogate]
    tried: Floats
    seed: int

    def feasible(self, points: Floats) -> Floats:
        chance = np.ones(len(points))
        for guardrail in self.goal.guardrails:
            chance *= chance_within(guardrail, *self.models[guardrail.metric].predict(points))
        return chance

    def merit(self, points: Floats) -> Floats:
        """The predicted gain, squashed above zero, where safe; elsewhere how far short of safe it falls."""
        model, chance = self.models[self.goal.metric], self.feasible(points)
        gain = self.goal.sign * (model.predict(points)[0] - model.centre) / model.scale
        return np.where(chance >= SAFE, 2 + np.arctan(gain), chance - SAFE)

    def prediction(self, point: Floats) -> Prediction:
        predicted = {metric: model.predict(point[None]) for metric, model in self.models.items()}
        effects = {metric: (float(mean[0]), float(sd[0])) for metric, (mean, sd) in predicted.items()}
        return Prediction(point, effects, float(self.feasible(point[None])[0]))


def suggest(
    space: Space, goal: Goal, observed: Mapping[str, ObservedEffects], count: int, seed: int, runner: Runner
) -> Suggestions:
    """Propose up to `count` new points, each chosen as if those before it were already being tried.

    `observed` has every metric of the goal, on the scale of its guardrail's bounds.
    """
    fitted = runner.map(fit, [observed[metric] for metric in goal.metrics], until=0.3)
    tried = np.unique(np.vstack([observed[metric].points for metric in goal.metrics]), axis=0)
    search = _Search(space, goal, dict(zip(goal.metrics, fitted, strict=True)), tried, seed)
    chosen = np.empty((0, space.dimensions))
    for done in range(1, count + 1):
        (point,) = runner.map(partial(_propose, search), [chosen], until=0.3 + 0.65 * done / count)
        if point is None:
            break
        chosen = np.vstack([chosen, point])
    return runner.map(partial(_conclude, search), [chosen], until=1)[0]


def _propose(search: _Search, chosen: Floats) -> Floats | None:
    """The next point; None once a space of integers has been tried in full."""
    rng = np.random.default_rng([search.seed, len(chosen)])
    known = np.vstack([search.tried, chosen])
    improvement = NoisyImprovement(search.goal, search.models, known, rng)

    def score(points: Floats) -> Floats:
        return np.where(cdist(points, known).min(axis=1) > _SAME_POINT, improvement(points), -1.0)

    point, value = _maximise(score, search, rng)
    return point if value >= 0 else None


def _conclude(search: _Search, chosen: Floats) -> Suggestions:
    best, merit = _maximise(search.merit, search, np.random.default_rng(search.seed))
    merits = search.merit(search.tried)
    return Suggestions(
        batch=tuple(search.prediction(point) for point in chosen),
        best=search.prediction(best) if merit > 0 else None,
        best_tried=search.prediction(search.tried[merits.argmax()]) if merits.max() > 0 else None,
    )


def _maximise(
    score: Callable[[Floats], Floats], search: _Search, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Score a Sobol' pool and the surroundings of the tried points, then close in on each of the leaders.

    It needs no gradient, so integer parameters and the step in `merit` are no trouble.
    """
    space = search.space
    near = search.tried[rng.integers(len(search.tried), size=_POOL // 2)]
    pool = [sobol(_POOL, space.dimensions, rng), search.tried, near + rng.normal(0, 0.1, near.shape)]
    points = space.snap(np.vstack(pool))
    values = score(points)
    leading = np.argsort(-values, kind="stable")[:_LEADERS]
    points, values = points[leading], values[leading]
    for radius in _RADII:
        steps = rng.normal(0, radius, (_LEADERS, _NEIGHBOURS, space.dimensions))
        moved = space.snap((points[:, None] + steps).reshape(-1, space.dimensions))
        scores = score(moved)
        top = scores.reshape(_LEADERS, _NEIGHBOURS).argmax(axis=1) + _NEIGHBOURS * np.arange(_LEADERS)
        better = scores[top] > values
        points[better], values[better] = moved[top[better]], scores[top[better]]
    return points[values.argmax()], float(values.max())
