"""Suggestions against Sobol' search, and against Ax where it is installed (`pip install '.[ax]'`).

The functions, their noise, the budgets and both measures were fixed before anything was measured.
Regret is the true value of the best truly feasible point that a method tried, less the optimum; a method
that tried no feasible point is given the function's worst feasible value. The regret of the pick is the
same for the one point that a method names as best, which is what a user would ship.
"""

import importlib.util
import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.report import Figure
from mixwell.method.arrays import Floats
from mixwell.method.decision.rule import Goal, Guardrail
from mixwell.method.decision.space import Parameter, Space
from mixwell.method.decision.suggest import suggest
from mixwell.method.decision.surrogate import ObservedEffects
from mixwell.method.runner import Inline

SEEDS = 20
FIRST, BATCH = 10, 5
AX_SECONDS = 600

_HEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x: Floats) -> Floats:
    """Hartmann 6 within the unit ball (Letham, Karrer, Ottoni and Bakshy, 2019)."""
    value = -np.exp(-np.sum(_WIDTHS * (x[:, None] - _CENTRES) ** 2, axis=2)) @ _HEIGHTS
    return np.column_stack([value, np.linalg.norm(x, axis=1) - 1])


def gramacy(x: Floats) -> Floats:
    """A plane under a wavy and a round constraint (Gramacy and others, 2016)."""
    a, b = x.T
    wavy = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return np.column_stack([a + b, wavy, a**2 + b**2 - 1.5])


@dataclass(frozen=True)
class Problem:
    """`truth` gives a column to minimise, then columns to keep at or below zero."""

    name: str
    truth: Callable[[Floats], Floats]
    dimensions: int
    metrics: tuple[str, ...]
    optimum: float
    worst: float
    noise: float
    budget: int

    @property
    def space(self) -> Space:
        return Space(tuple(Parameter(f"x{index}", 0, 1) for index in range(self.dimensions)))

    def observe(self, points: Floats, rng: np.random.Generator) -> Floats:
        return self.truth(points) + rng.normal(0, self.noise, (len(points), len(self.metrics)))

    def regret(self, points: Floats) -> float:
        values = self.truth(points)
        return float(values[(values[:, 1:] <= 0).all(axis=1), 0].min(initial=self.worst) - self.optimum)


HARTMANN = Problem("Hartmann 6", hartmann, 6, ("value", "ball"), -3.32237, 0.0, noise=0.2, budget=50)
GRAMACY = Problem("Gramacy", gramacy, 2, ("value", "wavy", "circle"), 0.5998, 1.732, noise=0.1, budget=30)

# A method returns the points that it tried, and its pick as zero rows or one.
Method = Callable[[Problem, int], tuple[Floats, Floats]]


def sobol_search(problem: Problem, seed: int) -> tuple[Floats, Floats]:
    points = problem.space.fill(problem.budget, seed)
    seen = problem.observe(points, np.random.default_rng(seed))
    safe = (seen[:, 1:] <= 0).all(axis=1)
    return points, points[safe][np.argsort(seen[safe, 0])[:1]]


def mixwell(problem: Problem, seed: int) -> tuple[Floats, Floats]:
    rng, space = np.random.default_rng(seed), problem.space
    goal = Goal("value", "lower", tuple(Guardrail(name, at_most=0) for name in problem.metrics[1:]))
    points = space.fill(FIRST, seed)
    seen = problem.observe(points, rng)
    while True:
        errors = problem.noise**2 * np.eye(len(points))
        observed = {
            name: ObservedEffects(points, seen[:, i], errors) for i, name in enumerate(problem.metrics)
        }
        found = suggest(space, goal, observed, min(BATCH, problem.budget - len(points)), seed, Inline())
        if not found.batch:
            return points, found.best.point[None] if found.best else points[:0]
        batch = np.array([prediction.point for prediction in found.batch])
        points, seen = np.vstack([points, batch]), np.vstack([seen, problem.observe(batch, rng)])


def ax(problem: Problem, seed: int) -> tuple[Floats, Floats]:
    """Ax's defaults, from the same first points and the same noise."""
    import torch
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    rng, space, client = np.random.default_rng(seed), problem.space, Client(random_seed=seed)
    names = [parameter.name for parameter in space.parameters]
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in names])
    client.configure_optimization("-value", [f"{name} <= 0" for name in problem.metrics[1:]])
    client.configure_generation_strategy(initialization_budget=FIRST, initialize_with_center=False)
    trials = {client.attach_trial(config): config for config in map(space.config, space.fill(FIRST, seed))}
    points = np.empty((0, problem.dimensions))
    while True:
        batch = np.array([space.point(config) for config in trials.values()])
        for trial, seen in zip(trials, problem.observe(batch, rng), strict=True):
            data = {name: (float(seen[i]), problem.noise) for i, name in enumerate(problem.metrics)}
            client.complete_trial(trial, data)
        points = np.vstack([points, batch])
        if len(points) >= problem.budget:
            return points, space.point(client.get_best_parameterization()[0])[None]
        trials = client.get_next_trials(min(BATCH, problem.budget - len(points)))


@dataclass(frozen=True)
class Score:
    regret: float
    pick: float
    seconds: float


def score(method: Method, problem: Problem, seed: int) -> Score:
    started = time.process_time()
    tried, pick = method(problem, seed)
    return Score(problem.regret(tried), problem.regret(pick), time.process_time() - started)


def _medians(scores: list[Score]) -> Score:
    return Score(*map(median, zip(*((s.regret, s.pick, s.seconds) for s in scores), strict=True)))


def _compare(what: str, ours: list[Score], theirs: list[Score]) -> Iterator[Figure]:
    mine, other = _medians(ours), _medians(theirs)
    yield Figure(f"{what}: median regret", f"{mine.regret:.3g} against {other.regret:.3g}")
    yield Figure(f"{what}: median regret of the pick", f"{mine.pick:.3g} against {other.pick:.3g}")


def _beside_ax(ours: dict[Problem, list[Score]], seconds: float) -> Iterator[Figure]:
    """Ax is slow, so it takes the seeds in order until its time is spent."""
    theirs: dict[Problem, list[Score]] = {problem: [] for problem in ours}
    logging.disable(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(min(map(len, ours.values()))):
            for problem, scores in theirs.items():
                scores.append(score(ax, problem, seed))
            if sum(run.seconds for scores in theirs.values() for run in scores) > seconds:
                break
    logging.disable(logging.NOTSET)
    for problem, scores in theirs.items():
        what, same = f"{problem.name}, against Ax, {len(scores)} seeds", ours[problem][: len(scores)]
        yield from _compare(what, same, scores)
        times = f"{_medians(same).seconds:.3g} against {_medians(scores).seconds:.3g}"
        yield Figure(f"{what}: median CPU seconds a search", times)


def run(quick: bool) -> Iterable[Figure]:
    seeds, ours = range(2 if quick else SEEDS), {}
    with threadpool_limits(1):
        for problem in (HARTMANN, GRAMACY):
            ours[problem] = [score(mixwell, problem, seed) for seed in seeds]
            plain = [score(sobol_search, problem, seed) for seed in seeds]
            what = f"{problem.name}, against Sobol' search, {len(seeds)} seeds"
            yield from _compare(what, ours[problem], plain)
            ratio = _medians(ours[problem]).regret / _medians(plain).regret
            yield Figure(f"{what}: ratio of median regrets", f"{ratio:.3g}")
        if importlib.util.find_spec("ax"):
            yield from _beside_ax(ours, 0 if quick else AX_SECONDS)
        else:
            yield Figure("Ax", "not installed")
