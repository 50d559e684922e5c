import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, qmc

from benchmarks import bench_suggestions as bench
from mixwell.method.decision.rule import Goal, Guardrail
from mixwell.method.decision.space import Parameter, Space
from mixwell.method.decision.suggest import suggest
from mixwell.method.decision.surrogate import NoisyImprovement, ObservedEffects, fit
from mixwell.method.runner import Inline

SQUARE = Space((Parameter("a", 0, 1), Parameter("b", 0, 1)))
GUARDED = Goal("y", "lower", (Guardrail("cost", at_most=0.5),))


def bowl(points):
    return np.sum((points - [0.8, 0.3]) ** 2, axis=1)


def observed(points, noise=0.02, seed=0):
    rng, errors = np.random.default_rng(seed), noise**2 * np.eye(len(points))
    truths = {"y": bowl(points), "cost": points[:, 0]}
    return {
        name: ObservedEffects(points, y + rng.normal(0, noise, len(y)), errors) for name, y in truths.items()
    }


def test_a_fill_is_more_even_than_random_points():
    rng = np.random.default_rng(0)
    random = min(qmc.discrepancy(rng.random((32, 2))) for _ in range(20))
    assert qmc.discrepancy(SQUARE.fill(32, seed=1)) < random


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(1, 50), st.integers(1, 1000), st.booleans(), st.booleans())
def test_filled_configurations_are_distinct_in_bounds_and_map_back(low, width, log, integer):
    space = Space((Parameter("p", low, low + width, log, integer),))
    points = space.fill(8, seed=0)
    values = [space.config(point)["p"] for point in points]
    assert len(set(values)) == len(values) == (min(8, width + 1) if integer else 8)
    assert all(low <= value <= low + width and isinstance(value, int) == integer for value in values)
    assert np.allclose([space.point({"p": value}) for value in values], points)


def test_the_fit_is_at_the_mode_of_the_posterior():
    seen = observed(SQUARE.fill(20, 0))["y"]
    model = fit(seen)

    def density(logs):
        other = replace(model, amplitude=np.exp(logs[0]), lengths=np.exp(logs[1:]))
        covariance = model.scale**2 * other.prior(seen.points, seen.points) + seen.covariance
        z = (logs - np.log([1, 0.25 * 2**0.5, 0.25 * 2**0.5])) / [1.5, 1, 1]
        return multivariate_normal.logpdf(seen.effects - model.centre, cov=covariance) - z @ z / 2

    mode = np.log([model.amplitude, *model.lengths])
    assert all(density(mode + step) < density(mode) for step in 0.05 * np.vstack([np.eye(3), -np.eye(3)]))


def test_the_posterior_is_gaussian_conditioning_on_correlated_errors():
    rng, points, new = np.random.default_rng(0), SQUARE.fill(12, 0), SQUARE.fill(5, 1)
    errors = 0.01 * (np.eye(12) + 1)
    effects = rng.multivariate_normal(bowl(points), errors)
    model = fit(ObservedEffects(points, effects, errors))
    prior = model.scale**2 * model.prior(np.vstack([points, new]), np.vstack([points, new]))
    gain = prior[12:, :12] @ np.linalg.inv(prior[:12, :12] + errors)
    mean, sd = model.predict(new)
    assert mean == pytest.approx(model.centre + gain @ (effects - model.centre), abs=1e-4)
    assert sd**2 == pytest.approx(np.diag(prior[12:, 12:] - gain @ prior[:12, 12:]), rel=1e-3)


def test_intervals_cover_only_if_the_shared_control_error_is_modelled():
    rng, points = np.random.default_rng(0), SQUARE.fill(30, 0)
    errors = 0.1**2 * (np.eye(30) + 1)
    covered = {"shared": [], "ignored": []}
    for _ in range(30):
        effects = rng.multivariate_normal(bowl(points), errors)
        for name, stated in (("shared", errors), ("ignored", np.diag(np.diag(errors)))):
            mean, sd = fit(ObservedEffects(points, effects, stated)).predict(points)
            covered[name].append(np.abs(mean - bowl(points)) < 1.96 * sd)
    assert np.mean(covered["shared"]) > 0.88 > np.mean(covered["ignored"])


def test_noisy_improvement_matches_brute_force_draws():
    rng, known, new = np.random.default_rng(0), SQUARE.fill(10, 0), np.array([[0.45, 0.3], [0.5, 0.6]])
    models = {name: fit(data) for name, data in observed(known, noise=0.05).items()}
    both = np.vstack([known, new])
    y, cost = (
        rng.multivariate_normal(model.predict(both)[0], model.covariance(both), 200_000)
        for model in models.values()
    )
    incumbent = np.where(cost[:, :10] <= 0.5, y[:, :10], np.inf).min(axis=1, keepdims=True)
    brute = np.mean(np.maximum(incumbent - y[:, 10:], 0) * (cost[:, 10:] <= 0.5), axis=0)
    assert NoisyImprovement(GUARDED, models, known, rng, draws=4096)(new) == pytest.approx(brute, rel=0.03)


def test_the_best_configuration_stops_at_the_guardrail():
    found = suggest(SQUARE, GUARDED, observed(SQUARE.fill(30, 0)), 4, 0, Inline())
    assert found.best.point == pytest.approx([0.48, 0.3], abs=0.08)
    assert found.best.point[0] < 0.5
    assert min(found.best.feasible, found.best_tried.feasible) >= 0.95
    mean, sd = found.best.effects["y"]
    assert abs(mean - bowl(found.best.point[None])[0]) < 3 * sd
    assert len({tuple(prediction.point) for prediction in found.batch}) == 4


def test_no_best_is_named_where_nothing_is_safe():
    goal = Goal("y", "lower", (Guardrail("cost", at_most=-5),))
    found = suggest(SQUARE, goal, observed(SQUARE.fill(10, 0)), 2, 0, Inline())
    assert (found.best, found.best_tried, len(found.batch)) == (None, None, 2)


def test_a_space_of_integers_runs_out():
    space = Space((Parameter("n", 1, 4, integer=True),))
    points = np.array([space.point({"n": n}) for n in (1, 1, 3)])
    data = {"y": ObservedEffects(points, np.zeros(3), np.zeros((3, 3)))}
    found = suggest(space, Goal("y", "higher"), data, 5, 0, Inline())
    assert sorted(space.config(prediction.point)["n"] for prediction in found.batch) == [2, 4]


def test_chunks_survive_the_trip_to_a_worker():
    class Pickling:
        def map(self, chunk, items, *, until):
            return [pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(chunk))(item))) for item in items]

    data = observed(SQUARE.fill(10, 0))
    here, there = (suggest(SQUARE, GUARDED, data, 2, 7, runner) for runner in (Inline(), Pickling()))
    assert np.array_equal([p.point for p in here.batch], [p.point for p in there.batch])


def test_the_benchmark_functions_have_their_published_optima():
    optimum = np.array([[0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]])
    assert bench.HARTMANN.regret(optimum) == pytest.approx(0, abs=1e-5)
    grid = np.random.default_rng(0).random((200_000, 2))
    assert 0 <= bench.GRAMACY.regret(grid) < 0.005


def test_suggestions_halve_the_regret_of_sobol_search():
    ours, plain = (
        np.median([bench.score(method, bench.GRAMACY, seed).regret for seed in range(3)])
        for method in (bench.mixwell, bench.sobol_search)
    )
    assert ours <= plain / 2
