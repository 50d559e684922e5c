from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixwell.errors import Invalid
from mixwell.method.estimation.model import fit_model, refit, refit_weighted
from mixwell.method.estimation.sample import blocks
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.runner import Inline
from tests.mixwell.method.estimation.textbook import design, regress
from tests.mixwell.method.estimation.units import FEATURES, NAMES, Units, simulate


def fitted(units, slopes=FULL):
    return fit_model(units.table(), "y", slopes, runner=Inline())


@pytest.mark.parametrize(
    "slopes", [FULL, Slopes(FEATURES), Slopes(FEATURES, "shared"), Slopes(None, "shrunk", 2.0)]
)
def test_the_model_and_its_bias_match_unit_rows(slopes):
    units = simulate(1, clusters=50, arms=4)
    model = fitted(units, slopes)
    x, rollout, extra = design(units.cluster, units.arm, 4, slopes.features, slopes.sharing, 2.0)
    b = np.linalg.lstsq(np.vstack([x, extra]), np.r_[units.y, np.zeros(len(extra))])[0]
    assert_allclose(model.beta[units.arm] + np.vecdot(model.delta[units.arm], units.shares[:, 1:]), x @ b)
    assert model.identified.all()
    assert model.size_histogram.prod(axis=1).sum() == len(x)

    gaps = [x[units.arm == m].mean(axis=0) - rollout[m] for m in range(4)]
    wanted = regress(x, units.y, units.cluster, gaps[2] - gaps[0], extra)
    bias, variance, known = model.dm_bias(
        np.array([units.shares[units.arm == m].mean(axis=0) for m in range(4)])
    )
    assert_allclose([bias[1], variance[1]], [wanted["estimate"], wanted["cr2"] ** 2])
    assert known.all()


def test_a_uniform_pilot_identifies_no_slope():
    units = simulate(2, kappa=0)
    model = fitted(units)
    assert not model.identified.any()
    assert_allclose(model.delta, 0, atol=1e-12)
    assert_allclose(model.beta, [units.y[units.arm == m].mean() for m in range(3)])
    assert not model.dm_bias(np.full((3, 3), 1 / 3))[2].any()


def test_pilots_that_cannot_be_fitted_are_refused():
    with pytest.raises(Invalid, match="no outcome of 'y' in the arm 'c'"):
        fitted(replace(simulate(1), arms=NAMES))
    with pytest.raises(Invalid, match="Fit fewer slopes"):
        fitted(simulate(1, arms=64))


def test_weights_are_the_same_as_repeating_clusters():
    units, weights = simulate(3, clusters=40), np.arange(40) % 3
    model, copies = fitted(units), [weights[units.cluster] > k for k in range(2)]
    cluster = np.concatenate([units.cluster[c] + 40 * k for k, c in enumerate(copies)])
    wanted = fitted(
        Units(units.arms, cluster, *(np.concatenate([v[c] for c in copies]) for v in (units.arm, units.y)))
    )
    held = list(blocks(units.table().parts[0].load(["y"]), np.eye(3)))
    found = refit_weighted(held, "y", model, weights[None] * 1.0)
    for name in ("beta", "delta", "sigma2", "tau2"):
        assert_allclose(getattr(found, name)[0], getattr(wanted, name))


@pytest.mark.parametrize("limit", [10**6, 0])
def test_refits_vary_as_the_covariance_says(limit, monkeypatch):
    monkeypatch.setattr("mixwell.method.estimation.model.MAX_CLUSTERS", limit)
    units = simulate(4, clusters=500)
    model = fitted(units)
    refits, again = (refit(units.table(), "y", model, draws=600, seed=1, runner=Inline()) for _ in "ab")
    steps = np.eye(3)[1:] - np.eye(3)[0]
    variances = np.einsum("li,mimj,lj->ml", steps, model.covariance, steps)
    assert_allclose(refits.delta.std(axis=0), np.sqrt(variances), rtol=0.12)
    assert_allclose(refits.beta.mean(axis=0), model.beta, atol=0.03)
    assert refits.complete.all()
    assert (refits.delta == again.delta).all()
