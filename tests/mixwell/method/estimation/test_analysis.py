from dataclasses import asdict, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mixwell.errors import Invalid
from mixwell.method.design.build import DesignSpec, build_library, custom_library
from mixwell.method.estimation import sample, sums
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.effects import holm
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.slopes import Slopes, SlopeSpec
from mixwell.method.runner import Inline
from tests.mixwell.method.estimation.textbook import design, regress
from tests.mixwell.method.estimation.units import (
    FEATURES,
    NAMES,
    assert_alike,
    effects,
    figures,
    in_parts,
    listed,
    run,
    simulate,
)

SATURATIONS = np.array([[0.6, 0.2, 0.2], [0.2, 0.6, 0.2], [0.2, 0.2, 0.6]])


@pytest.mark.parametrize("slopes", [Slopes(), Slopes(None, "shared"), Slopes(None, "shrunk", 3.0)])
def test_parts_blocks_and_waves_change_nothing(slopes, monkeypatch):
    library = build_library(DesignSpec((1, 1, 1), (0, 0.02)))
    units = simulate(1, clusters=90, library=library)
    units.y[::9] = np.nan
    table = units.table({"device": ["tv", "phone", None] * 30})
    options = {"slopes": slopes, "library": library, "segment": "device"}
    whole = run(table, table, **options)
    assert whole.metrics["y"].direct_effects[-1].se > 0
    monkeypatch.setattr(sample, "BLOCK_CLUSTERS", (17, 17))
    monkeypatch.setattr(sums, "WAVE_ENTRIES", 1)
    chunks = in_parts(table, [1, 40, 40, 88])
    assert_alike(asdict(run(chunks, chunks, **options)), asdict(whole), rel=1e-6)


def test_each_part_is_read_twice_and_progress_rises_to_one():
    table, reads, progress = simulate(1).table(other=simulate(1).y ** 2), [], []

    class Counted:
        def load(self, metrics, segment=None):
            reads.append(tuple(metrics))
            return table.parts[0].load(metrics, segment)

    analyse(replace(table, parts=(Counted(),)), EstimationOptions(), runner=Inline(progress.append))
    assert reads == [("y", "other")] * 2
    assert progress == sorted(progress)
    assert progress[-1] == 1


def test_many_metrics_give_what_each_gives_alone():
    units = simulate(2)
    table = units.table(
        **{f"m{k}": np.where(np.arange(len(units.y)) % 13 == k, np.nan, units.y) for k in range(13)}
    )
    together = run(table)
    assert together.units == len(units.y)
    for name in ("y", "m5", "m12"):
        assert together.metrics[name] == run(table, metrics=(name,)).metrics[name]


def test_a_segment_is_the_analysis_of_its_clusters():
    units, labels = simulate(3, clusters=120), ["tv", "phone", "tv", None] * 30
    segments = run(units.table({"device": labels}), segment="device").metrics["y"].segments
    assert [(s.value, s.clusters) for s in segments] == [("phone", 30), ("tv", 60), (None, 30)]
    for segment in segments:
        alone = units.only(np.array(labels)[units.cluster] == segment.value).analyse().metrics["y"]
        assert_alike([asdict(row) for row in segment.effects], [asdict(row) for row in alone.effects])
        assert_alike(asdict(segment.variance_components), asdict(alone.variance_components))


def test_a_pilots_components_stand_side_by_side():
    library = build_library(DesignSpec((1, 1, 1), (1, 0)))
    units = simulate(4, clusters=200, library=library)
    mixed, uniform = units.analyse(library=library).metrics["y"].components
    assert (mixed.rho_t, uniform.rho_t, mixed.clusters + uniform.clusters) == (0, 1, 200)
    tags = library.components[units.row][units.cluster]
    wanted = [figures(effects(units.only(tags == tag).analyse(), "dm")) for tag in (1, 0)]
    assert_allclose([figures(mixed.effects), figures(uniform.effects)], wanted)
    ratios = np.abs(wanted[0]).mean(axis=0) / np.abs(wanted[1]).mean(axis=0)
    assert_allclose([mixed.effect_ratio, mixed.se_ratio], ratios[:2])


@pytest.mark.parametrize("shift", [0, -30])
def test_percent_change_and_covariance_follow_from_each_clusters_influence(shift):
    units = simulate(5)
    units.y += shift
    clusters, n, own = units.cluster.max() + 1, len(units.y), units.arm == np.arange(3)[:, None]
    means = own @ units.y / own.sum(axis=1)
    influence = [
        np.bincount(units.cluster, o * (units.y - mean) / o.sum()) for o, mean in zip(own, means, strict=True)
    ]
    cov = np.inner(influence, influence) * clusters / (clusters - 1) * (n - 1) / (n - 3)
    result = units.analyse(variance="hc1", level=0.1).metrics["y"]
    row, gradient = result.effects[1], np.array([-means[2] / means[0] ** 2, 0, 1 / means[0]])
    assert row.percent.estimate == pytest.approx(100 * (means[2] - means[0]) / abs(means[0]))
    assert row.percent.se == pytest.approx(100 * np.sqrt(gradient @ cov @ gradient))
    assert_allclose(row.interval, stats.t.interval(0.9, clusters - 1, row.estimate, row.se))
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.estimate / row.se), clusters - 1))
    contrasts = np.array([[-1, 1, 0], [-1, 0, 1]])
    assert_allclose(result.covariance["dm"], contrasts @ cov @ contrasts.T)
    assert_allclose([arm.mean for arm in result.arms], means)


def test_holm_steps_down_and_skips_what_is_missing():
    assert holm([0.01, None, 0.04, 0.03, 0.005]) == pytest.approx([0.03, None, 0.06, 0.06, 0.02])
    assert holm([0.6, 0.9]) == [1, 1]
    rows = effects(simulate(1).analyse(), "dm")
    assert min(row.p_holm for row in rows) == 2 * min(row.p_value for row in rows)


def test_variance_components_are_the_moments_of_unit_residuals():
    units = simulate(6, clusters=60)
    x, _, _ = design(units.cluster, units.arm, 3)
    e = units.y - x @ np.linalg.lstsq(x, units.y)[0]
    together = (units.cluster[:, None] == units.cluster) & ~np.eye(len(e), dtype=bool)
    cell = np.unique(units.cluster * 3 + units.arm, return_inverse=True)[1]
    within = units.y - (np.bincount(cell, units.y) / np.bincount(cell))[cell]
    found = units.analyse().metrics["y"].variance_components
    assert found.sigma2 == pytest.approx(within @ within / (len(e) - cell.max() - 1))
    assert found.tau2 == pytest.approx(np.outer(e, e)[together].mean())
    assert simulate(6, sizes=(1, 1)).analyse().metrics["y"].variance_components.unavailable
    opposed = listed([1, 1, 2, 2, 3, 3, 4, 4], [0] * 4 + [1] * 4, [1, -1] * 4)
    assert opposed.analyse().metrics["y"].variance_components.tau2 == 0


@pytest.mark.parametrize("features", [None, FEATURES])
@pytest.mark.parametrize("sharing", ["per_arm", "shared"])
def test_the_wald_tests_match_unit_rows(features, sharing):
    units = simulate(7, clusters=90, arms=4)
    own = np.eye(4)[units.arm]
    exposure = units.shares @ (np.eye(4)[:, 1:] if features is None else features)

    def terms(values):
        return values if sharing == "shared" else np.einsum("ia,if->iaf", own, values).reshape(len(own), -1)

    result = units.analyse(slopes=Slopes(features, sharing)).metrics["y"]
    line = np.hstack([own, terms(exposure)])
    for test, x, added in (
        (result.spillover, own, terms(exposure)),
        (result.linearity, line, terms(exposure**2)),
    ):
        leave = np.eye(len(x)) - x @ np.linalg.pinv(x)
        scores = np.eye(90)[units.cluster].T @ (leave @ added * (leave @ units.y)[:, None])
        statistic = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
        assert (test.statistic, test.df) == (pytest.approx(statistic), added.shape[1])
        assert test.p_value == pytest.approx(stats.chi2.sf(statistic, test.df))


def test_many_arms_pool_the_tests_terms():
    result = simulate(8, clusters=1500, arms=31, kappa=1, spillover=3, sizes=(10, 20)).analyse().metrics["y"]
    assert (result.spillover.pooled, result.spillover.df) == (True, 30)


def test_direct_effects_match_unit_rows():
    library = custom_library(SATURATIONS)
    units = simulate(9, clusters=60, library=library)
    _, model, _, weighted = units.analyse(library=library).metrics["y"].direct_effects
    x, _, extra = design(units.cluster, units.arm, 3)
    o, w = 60 / len(x), np.bincount(units.arm) / len(x)
    at = [np.r_[e, np.outer(e, (o * e + (1 - o) * w)[1:]).ravel()] for e in np.eye(3)]
    wanted = regress(x, units.y, units.cluster, at[2] - at[0], extra)
    assert_allclose(figures([model])[0], [wanted[key] for key in ("estimate", "cr2", "df")])

    sign = 1.0 * (units.arm == 2) - (units.arm == 0)
    terms = sign * (units.y - units.y.mean()) / library.vectors[units.row[units.cluster], units.arm]
    se = np.linalg.norm(np.bincount(units.cluster, terms - terms.mean())) * np.sqrt(60 / 59) / len(x)
    assert_allclose([weighted.estimate, weighted.se], [terms.mean(), se])


def test_direct_effects_say_why_they_cannot_be_had():
    library = build_library(DesignSpec((1, 1, 1), (1,)))
    units = simulate(9, library=library)
    model, _, weighted, _ = units.analyse(library=library).metrics["y"].direct_effects
    assert (model.estimate, weighted.estimate) == (None, None)
    assert "near zero" in weighted.unavailable
    assert "not logged" in units.analyse().metrics["y"].direct_effects[-1].unavailable


def test_the_size_profile():
    units = simulate(10, clusters=900, sizes=(1, 1500))
    sizes, profile = units.counts.sum(axis=1), units.analyse().cluster_sizes
    assert_allclose([profile.mean, profile.variance], [sizes.mean(), sizes.var()])
    quantiles = np.quantile(sizes, [0, 0.5, 0.9, 0.99, 1], method="inverted_cdf").tolist()
    assert [profile.min, profile.median, profile.p90, profile.p99, profile.max] == quantiles
    assert profile.effective_clusters == pytest.approx(sizes.sum() ** 2 / (sizes**2).sum())
    values, counts = np.array(profile.histogram).T
    assert len(values) < 300
    assert (counts.sum(), values @ counts) == (900, pytest.approx(sizes.sum(), rel=1e-3))


def test_corrected_dm_takes_off_the_pilots_bias_at_the_shares_seen():
    units, pilot = simulate(11, kappa=4), simulate(12, clusters=70, kappa=1)
    x, rollout, extra = design(pilot.cluster, pilot.arm, 3)
    seen = [
        np.r_[e, np.outer(e, units.shares[units.arm == m].mean(axis=0)[1:]).ravel()]
        for m, e in enumerate(np.eye(3))
    ]
    bias = regress(x, pilot.y, pilot.cluster, seen[1] - rollout[1] - seen[0] + rollout[0], extra)
    analysis = units.analyse(pilot)
    dm, corrected = effects(analysis, "dm")[0], effects(analysis, "dm_corrected")[0]
    variance = dm.se**2 + bias["cr2"] ** 2
    df = variance**2 / (dm.se**4 / dm.df + bias["cr2"] ** 4 / bias["df"])
    assert_allclose(figures([corrected])[0], [dm.estimate - bias["estimate"], np.sqrt(variance), df])

    shuffled = replace(pilot, arms=("b", "control", "a"), arm=(pilot.arm + 1) % 3)
    assert_alike(asdict(units.analyse(shuffled)), asdict(analysis))


def test_a_uniform_pilot_corrects_nothing_and_uniform_data_need_no_correction():
    mixed, uniform = simulate(13), simulate(14, kappa=0)
    assert all("pilot cannot" in row.unavailable for row in effects(mixed.analyse(uniform), "dm_corrected"))
    for pilot in (mixed, uniform):
        analysis = uniform.analyse(pilot)
        assert_allclose(figures(effects(analysis, "dm_corrected")), figures(effects(analysis, "dm")))


def test_requests_that_cannot_be_met_are_refused_with_the_remedy():
    units = simulate(1)
    with pytest.raises(Invalid, match="Choose from 'y'"):
        units.analyse(metrics=("z",))
    with pytest.raises(Invalid, match="no segments"):
        units.analyse(segment="device")
    with pytest.raises(Invalid, match="'c' is in only one"):
        units.analyse(simulate(1, arms=4))
    with pytest.raises(Invalid, match="pilot has no metric 'z'"):
        run(units.table(z=units.y), units.table())
    with pytest.raises(Invalid, match="Group them"):
        run(simulate(1, clusters=257).table({"id": list(map(str, range(257)))}), segment="id")
    with pytest.raises(Invalid, match="Name fewer metrics"):
        run(replace(units.table(), arms=tuple(map(str, range(128))), metrics=tuple(map(str, range(20)))))


@pytest.mark.parametrize(
    ("spec", "field"),
    [
        (SlopeSpec(groups={"g": ["z"]}), "slopes.groups.g"),
        (SlopeSpec(groups={"g": list(NAMES)}), "slopes.groups.g"),
        (SlopeSpec(features={"f": {"a": 1}}), "slopes.features.f"),
        (SlopeSpec(features={"f": dict.fromkeys(NAMES, np.inf)}), "slopes.features.f"),
        (SlopeSpec(penalty=1), "slopes.penalty"),
        (SlopeSpec(sharing="shrunk", penalty=0), "slopes.penalty"),
    ],
)
def test_bad_slopes_name_their_field(spec, field):
    with pytest.raises(Invalid) as error:
        spec.resolve(NAMES)
    assert error.value.field == field


def test_groups_and_features_become_columns():
    spec = SlopeSpec({"high": ["a", "b"]}, {"rate": {"c": 0.5, "b": 1, "a": 0.3, "control": 0}})
    assert_allclose(spec.resolve(NAMES).features, FEATURES)
