from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mixwell.method.estimation import coupled
from mixwell.method.estimation.fit import FOLDS, PENALTIES
from mixwell.method.estimation.kernel import estimate_batch, estimate_dm_batch
from mixwell.method.estimation.slopes import Slopes
from tests.mixwell.method.estimation.textbook import design, regress
from tests.mixwell.method.estimation.units import FEATURES, effects, figures, simulate

MODELS = [(features, sharing) for features in (None, FEATURES) for sharing in ("per_arm", "shared", "shrunk")]


def totals(units):
    sums = np.zeros(units.counts.shape)
    np.add.at(sums, (units.cluster, units.arm), units.y)
    return sums


@pytest.mark.parametrize("kappa", [3, 0.5])
@pytest.mark.parametrize(("features", "sharing"), MODELS)
def test_cells_give_the_textbook_figures_of_unit_rows(features, sharing, kappa):
    units = simulate(1, clusters=45, arms=4, kappa=kappa)
    x, rollout, extra = design(units.cluster, units.arm, 4, features, sharing, 2.0)
    units.y[::7] = np.nan  # these units still count toward the shares
    seen, slopes = ~np.isnan(units.y), Slopes(features, sharing, 2.0)
    cr2, hc1 = (effects(units.analyse(slopes=slopes, variance=v), "lm") for v in ("cr2", "hc1"))
    for m in (1, 2, 3):
        wanted = regress(x[seen], units.y[seen], units.cluster[seen], rollout[m] - rollout[0], extra)
        found = cr2[m - 1].estimate, hc1[m - 1].se, cr2[m - 1].se, cr2[m - 1].df
        assert_allclose(found, list(wanted.values()), rtol=1e-8)
        assert hc1[m - 1].df == len(set(units.cluster[seen])) - 1


@pytest.mark.parametrize("variance", ["cr2", "hc1"])
@pytest.mark.parametrize(("features", "sharing"), MODELS)
def test_a_batch_gives_what_analyses_give_one_at_a_time(features, sharing, variance):
    runs = [simulate(seed, arms=4, kappa=kappa) for seed, kappa in enumerate([0, 0.05, 0.3, 5])]
    counts, sums = np.stack([run.counts for run in runs]), np.stack([totals(run) for run in runs])
    slopes = Slopes(features, sharing)
    dm, lm = estimate_batch(counts.reshape(2, 2, -1, 4), sums.reshape(2, 2, -1, 4), slopes, variance)
    for name, batch in (("dm", dm), ("dm", estimate_dm_batch(counts, sums, variance)), ("lm", lm)):
        found = np.stack([batch.estimate, batch.se, batch.df], axis=-1).reshape(4, 3, 3)
        wanted = [figures(effects(run.analyse(slopes=slopes, variance=variance), name)) for run in runs]
        assert_allclose(found, wanted, rtol=1e-6)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.integers(0, 10**6), st.integers(4, 14), st.sampled_from([0.05, 0.5, 5]), st.sampled_from(MODELS))
def test_tiny_and_rank_deficient_fits_agree_with_the_textbook(seed, clusters, kappa, model):
    units = simulate(seed, clusters, arms=4, kappa=kappa, sizes=(1, 6))
    x, rollout, extra = design(units.cluster, units.arm, 4, *model, 2.0)
    analysis, whole = units.analyse(slopes=Slopes(*model, 2.0)), np.vstack([x, extra])
    for m, (lm, dm) in enumerate(zip(effects(analysis, "lm"), effects(analysis, "dm"), strict=True), 1):
        contrast = rollout[m] - rollout[0]
        if np.linalg.matrix_rank(np.vstack([whole, contrast]), 1e-8) > np.linalg.matrix_rank(whole, 1e-8):
            assert (lm.estimate, lm.se, lm.fallback) == (dm.estimate, dm.se, dm.estimate is not None)
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            wanted = regress(x, units.y, units.cluster, contrast, extra)
        assert lm.estimate == pytest.approx(wanted["estimate"], rel=1e-6)
        # A cluster that the estimate rests on is one without which it could not be had.
        others = (np.vstack([x[units.cluster != j], extra]) for j in range(clusters))
        rank = np.linalg.matrix_rank
        rests = any(rank(np.vstack([rest, contrast]), 1e-8) > rank(rest, 1e-8) for rest in others)
        assert (lm.se is None) == rests
        if not rests:
            assert_allclose([lm.se, lm.df], [wanted["cr2"], wanted["df"]], rtol=1e-5)


@pytest.mark.parametrize("sharing", ["shared", "shrunk"])
def test_the_leading_degrees_of_freedom_are_near_the_exact_ones(sharing, monkeypatch):
    units, slopes = simulate(2, clusters=1500, arms=4), Slopes(FEATURES, sharing, 50.0)
    exact = figures(effects(units.analyse(slopes=slopes), "lm"))
    monkeypatch.setattr(coupled, "EXACT_CLUSTERS", 0)
    leading = figures(effects(units.analyse(slopes=slopes), "lm"))
    assert_allclose(leading[:, :2], exact[:, :2], rtol=1e-12)
    assert_allclose(leading[:, 2], exact[:, 2], rtol=0.01)
    assert (leading[:, 2] != exact[:, 2]).all()


def test_the_penalty_has_the_least_error_on_held_out_clusters():
    units = simulate(3, clusters=80, arms=4)
    exposure = units.shares @ FEATURES
    units.y += 1.5 * (units.arm == 2) * exposure[:, 0]
    spread = np.mean([exposure[units.arm == m].var(axis=0) * (units.arm == m).sum() for m in range(4)])

    def loss(penalty):
        x, _, extra = design(units.cluster, units.arm, 4, FEATURES, "shrunk", penalty)
        for held in units.cluster % FOLDS == np.arange(FOLDS)[:, None]:
            b = np.linalg.lstsq(np.vstack([x[~held], extra]), np.r_[units.y[~held], np.zeros(len(extra))])[0]
            yield ((units.y[held] - x[held] @ b) ** 2).sum()

    best = min(PENALTIES * spread, key=lambda penalty: sum(loss(penalty)))
    assert PENALTIES.min() < best / spread < PENALTIES.max()
    assert units.analyse(slopes=Slopes(FEATURES, "shrunk")).metrics["y"].slopes.penalty == pytest.approx(best)


def test_the_units_of_a_feature_do_not_matter():
    units = simulate(4, clusters=60, arms=4)
    plain, scaled = (Slopes(f, "shrunk") for f in (FEATURES, FEATURES * [1e9, 1e-6] + [5e9, 0]))
    assert_allclose(*(figures(effects(units.analyse(slopes=s), "lm")) for s in (plain, scaled)), rtol=1e-8)


@pytest.mark.parametrize(
    ("pattern", "means", "variance"),
    [((6, 0, 0), (0.5, 0.75), 2), ((2, 2, 2), (0.4, 0.85), 0), ((4, 1, 1), (0.425, 0.825), 0.5)],
)
def test_the_toy_example_by_enumeration(pattern, means, variance):
    baselines = np.array([1.0, 4.0, 9.5])
    counts = np.array(list(permutations([np.roll(pattern, shift) for shift in range(3)])))
    lift = np.stack([0 * counts[..., 0], 0.5 - 0.05 * counts[..., 2], 0.75 + 0.05 * counts[..., 1]], axis=-1)
    estimates = estimate_dm_batch(counts, counts * (baselines[:, None] + lift)).estimate
    assert_allclose(estimates.mean(axis=0), means, rtol=1e-13)
    assert_allclose(estimates.var(axis=0), variance * baselines.var(ddof=1), rtol=1e-13, atol=1e-13)
