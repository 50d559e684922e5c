import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multinomial

from mixwell.method.design.library import Library
from mixwell.method.tuning.closed_form import ClosedForm, cell_moments, valid_rate
from mixwell.method.tuning.mixing import Finite, Ideal
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan

WEIGHTS = np.array([3.0, 1, 2, 1, 1])
GROUPS = np.array([0, 1, 0, 1, 2])


def random_model(arms, seed=0):
    return Model(np.random.default_rng(seed).normal(size=(arms, arms)), 1.0, 0.3)


def test_cell_moments_match_an_enumeration_of_every_count():
    rng = np.random.default_rng(0)
    library = Library.from_vectors(rng.dirichlet(np.ones(3), 4), np.array([1.0, 2, 3, 4]))
    sizes, rows = Sizes.of([1, 2, 3, 7], [1, 2, 1, 3]), rng.normal(size=(3, 3))
    expected = np.zeros((3, 3))
    for size, chance in zip(sizes.values, sizes.chances, strict=True):
        for counts in itertools.product(range(size + 1), repeat=3):
            if sum(counts) == size:
                z = counts * (rows @ counts) / size
                likelihood = library.weights @ multinomial.pmf(counts, size, library.vectors)
                expected += chance * likelihood * np.outer(z, z)
    assert cell_moments(Finite(library), sizes, rows) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("rho_t", "rho_within"), [(0.6, 0.2), (1, 0), (0, 1), (0.999, 0.999)])
def test_ideal_moments_and_draws_match_the_definition_of_a_grouped_design(rho_t, rho_within):
    rng, draws = np.random.default_rng(1), 100_000

    def dirichlet(weights, rho):
        mean = weights / weights.sum()
        if rho == 0:
            return np.tile(mean, (draws, 1))
        return rng.multinomial(1, mean, draws) if rho == 1 else rng.dirichlet((1 / rho - 1) * mean, draws)

    defined = dirichlet(np.bincount(GROUPS, WEIGHTS), rho_t)[:, GROUPS].astype(float)
    for group in range(3):
        defined[:, group == GROUPS] *= dirichlet(WEIGHTS[group == GROUPS], rho_within)
    ideal, rows = Ideal.grouped(WEIGHTS, GROUPS, rho_t, rho_within), rng.uniform(-1, 1, (5, 5))
    for vectors in (defined, ideal.draw(rng.random(draws), rng)):
        sample = Finite(Library.from_vectors(vectors, np.ones(draws)))
        assert ideal.second_moment == pytest.approx(sample.second_moment, abs=0.006)
        assert ideal.third_moment == pytest.approx(sample.third_moment, abs=0.006)
        assert ideal.fourth_moment(rows) == pytest.approx(sample.fourth_moment(rows), abs=0.004)


def test_a_finite_library_is_drawn_with_its_deployment_weights():
    vectors, weights = np.array([[0.9, 0.1], [0.5, 0.5], [0.0, 1]]), np.array([0.2, 0.7, 0.1])
    grid = (np.arange(10_000) + 0.5) / 10_000
    drawn = Finite(Library.from_vectors(vectors, weights)).draw(grid, np.random.default_rng(0))
    assert [np.isclose(drawn[:, 0], first).mean() for first in vectors[:, 0]] == pytest.approx(weights)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.001, 1000), st.integers(1, 500))
def test_dm_bias_is_that_of_the_dirichlet_exposure(kappa, size):
    model, shares = random_model(5), WEIGHTS / WEIGHTS.sum()
    seen = np.eye(5) / size + (1 - 1 / size) * (kappa * shares + np.eye(5)) / (kappa + 1)
    means = (model.theta * seen).sum(axis=1)
    form = ClosedForm(Ideal.dirichlet(WEIGHTS, 1 / (kappa + 1)), TrafficPlan(100, Sizes.of([size])))
    assert form.errors(model).bias == pytest.approx(means[1:] - means[0] - model.effects, abs=1e-9)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0, 1), st.integers(1, 10_000))
def test_lm_is_unbiased(rho_t, size):
    form = ClosedForm(Ideal.dirichlet(WEIGHTS, rho_t), TrafficPlan(100, Sizes.of([size])), np.eye(5))
    assert form.errors(random_model(5)).bias == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("basis", [None, np.eye(2)])
def test_a_cluster_uniform_design_has_the_textbook_design_effect(basis):
    form = ClosedForm(Ideal.dirichlet(np.ones(2), 1), TrafficPlan(80, Sizes.of([50])), basis)
    errors = form.errors(Model(np.array([[1.0, 2], [4, 3]]), 0.9, 0.1))
    assert errors.bias == pytest.approx(0, abs=1e-12)
    assert errors.sd**2 == pytest.approx(4 / 4000 * (1 + 49 * 0.1))


def test_the_valid_rate_is_exact_for_two_arms():
    plan = TrafficPlan(4, Sizes.of([2]))
    assert valid_rate(Ideal.dirichlet(np.ones(2), 1), plan) == pytest.approx(1 - 2 / 2**4)
    assert valid_rate(Ideal.dirichlet(np.ones(2), 0), plan) == pytest.approx(1 - 2 / 2**8)
