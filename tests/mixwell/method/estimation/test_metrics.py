"""Ratios, covariates, metrics per cluster and quantiles, against regressions and bootstraps on unit rows."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.bench_metrics import ADJUSTED, P95, RATIO, SPILLOVER, TOTAL, Platform, coverage
from mixwell.errors import Invalid
from mixwell.method.design.build import DesignSpec, build_library, custom_library
from mixwell.method.estimation import quantiles, sample
from mixwell.method.estimation.model import fit_model, refit
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.slopes import Slopes
from mixwell.method.estimation.updates import part_sums, update
from mixwell.method.metric import Metric
from mixwell.method.runner import Inline
from tests.mixwell.method.estimation.textbook import design, regress
from tests.mixwell.method.estimation.units import (
    NAMES,
    assert_alike,
    codes,
    effects,
    figures,
    in_parts,
    listed,
    run,
    simulate,
)

MIXED = build_library(DesignSpec((1, 1, 1), (0.5,)))
EVERY_KIND = (
    Metric("y", of="y"),
    Metric("ratio", of="y", over="d"),
    Metric("adjusted", of="y", covariates=("x", "device")),
    Metric("both", of="y", over="d", covariates=("x",)),
    Metric("total", of="y", per="cluster"),
    Metric("p80", of="y", quantile=0.8),
)


def with_columns(units, seed=0):
    """Adds a covariate's effect to y, and gives the other columns."""
    rng, size = np.random.default_rng(seed), len(units.y)
    x = rng.normal(50, 2, size) + rng.normal(size=units.cluster.max() + 1)[units.cluster]
    units.y += 0.5 * (x - 50)
    device = rng.choice(["tv", "phone", "web"], units.cluster.max() + 1)[units.cluster]
    return {"x": x, "d": rng.gamma(3, 1, size) + units.arm, "device": device.tolist()}


def cell_means(units, values):
    cell = np.unique(units.cluster * 10 + units.arm, return_inverse=True)[1]
    return (np.bincount(cell, values) / np.bincount(cell))[cell] - values.mean()


def lin(units, estimator, covariates):
    """The design matrix with each arm's own slope on each covariate, and each arm's row under its rollout."""
    x, rollout, _ = design(units.cluster, units.arm, 3)
    x, rollout = (x, rollout) if estimator == "lm" else (x[:, :3], rollout[:, :3])
    slopes = [np.eye(3)[units.arm] * cell_means(units, values)[:, None] for values in covariates]
    return np.hstack([x, *slopes]), np.pad(rollout, ((0, 0), (0, 3 * len(covariates))))


def wanted(units, x, y, contrast):
    found = regress(x, y, units.cluster, contrast, x[:0])
    return [found[key] for key in ("estimate", "cr2", "df")]


@pytest.mark.parametrize("estimator", ["dm", "lm"])
def test_covariates_and_ratios_match_unit_rows(estimator):
    units = simulate(1, clusters=45, sizes=(2, 9))
    columns = with_columns(units)
    analysis = run(units.defined(*EVERY_KIND[:4], **columns))
    dummies = [np.array(columns["device"]) == value for value in ("tv", "web")]
    x, at = lin(units, estimator, [columns["x"], *(1.0 * dummy for dummy in dummies)])
    adjusted, plain = (effects(analysis, estimator, name)[1] for name in ("adjusted", "y"))
    assert_allclose(figures([adjusted])[0], wanted(units, x, units.y, at[2] - at[0]))
    assert adjusted.variance_reduction == pytest.approx(1 - (adjusted.se / plain.se) ** 2)
    assert plain.variance_reduction is None

    for name, covariates in (("ratio", []), ("both", [columns["x"]])):
        x, at = lin(units, estimator, covariates)
        top, bottom = (at @ np.linalg.lstsq(x, values)[0] for values in (units.y, columns["d"]))
        ratio = top / bottom
        linear = ratio[units.arm] + (units.y - ratio[units.arm] * columns["d"]) / bottom[units.arm]
        row = effects(analysis, estimator, name)[1]
        assert_allclose(figures([row])[0], wanted(units, x, linear, at[2] - at[0]))
        assert row.percent.estimate == pytest.approx(100 * (ratio[2] / ratio[0] - 1))
        seen = np.bincount(units.arm, units.y) / np.bincount(units.arm, columns["d"])
        assert_allclose([arm.mean for arm in analysis.metrics[name].arms], seen)
    assert [result.kind for result in analysis.metrics.values()] == ["mean", "ratio", "mean", "ratio"]


@pytest.mark.parametrize("variance", ["cr2", "hc1"])
@pytest.mark.parametrize("library", [MIXED, custom_library(np.eye(3))])
def test_clusters_totals_are_regressed_on_their_rows(library, variance):
    units = simulate(2, clusters=40, library=library)
    analysis = run(units.defined(EVERY_KIND[4]), library=library, variance=variance)
    x, totals = library.vectors[units.row], np.bincount(units.cluster, units.y)
    found = regress(x, totals, np.arange(40), np.array([-1, 0, 1]), x[:0])
    expected = [found["estimate"], found[variance], found["df"] if variance == "cr2" else 39]
    for estimator in ("dm", "lm"):
        assert_allclose(figures(effects(analysis, estimator, "total"))[1], expected)
    assert_allclose([arm.mean for arm in analysis.metrics["total"].arms], np.linalg.lstsq(x, totals)[0])
    sizes = np.linalg.lstsq(x, np.bincount(units.cluster))[0]
    assert_allclose(analysis.checks.cluster_size.units_per_cluster, sizes)


def test_a_kind_that_cannot_apply_says_why():
    units = simulate(3)
    table = units.defined(*EVERY_KIND[4:], Metric("none", of="y", over="d"), d=1.0 * (units.arm != 1))
    analysis = run(table)
    assert all("are not known" in row.unavailable for row in analysis.metrics["total"].effects)
    assert analysis.checks.cluster_size.passed is None
    assert all("no model" in row.unavailable for row in effects(analysis, "lm", "p80"))
    empty, full = effects(analysis, "dm", "none")
    assert ("sums to zero" in empty.unavailable, empty.estimate, full.se > 0) == (True, None, True)
    assert analysis.metrics["none"].arms[1].mean is None
    one_row = run(table, library=custom_library(np.full((1, 3), 1 / 3)))
    assert "rho_t above 0" in one_row.metrics["total"].effects[0].unavailable
    with pytest.raises(Invalid, match="metric per cluster"):
        fit_model(table, "total", runner=Inline())
    far = run(units.defined(Metric("y", of="y", quantile=0.99)))
    assert "beyond this quantile" in far.metrics["y"].effects[0].unavailable


@pytest.mark.parametrize(("kappa", "share"), [(0, 0.5), (0, 0.9), (3, 0.75)])
def test_quantiles_agree_with_a_cluster_bootstrap(kappa, share):
    units = simulate(4, clusters=900, arms=2, kappa=kappa, sizes=(1, 30), tau=1.0)
    units.y = np.exp(units.y / 3)
    rng, order = np.random.default_rng(4), np.argsort(units.y)
    y, cluster, arms = units.y[order], units.cluster[order], [units.arm[order] == m for m in range(2)]

    def effect(weights):
        running = [np.cumsum(weights[cluster] * own) for own in arms]
        control, treated = (y[np.searchsorted(mass, share * mass[-1] - 1e-9)] for mass in running)
        return treated - control

    draws = [effect(rng.multinomial(900, np.full(900, 1 / 900))) for _ in range(1000)]
    (row,) = effects(run(units.defined(Metric("y", of="y", quantile=share))), "dm")
    assert row.estimate == pytest.approx(effect(np.ones(900)))
    assert row.se == pytest.approx(np.std(draws), rel=0.1)


def test_a_quantile_on_the_edge_between_two_tied_values_finds_no_effect():
    """The median is 2 or 3 by the toss of a coin, so the arms differ by 1 in half of the runs."""
    rng, cluster = np.random.default_rng(5), np.arange(4000) // 5
    metrics = [Metric(f"m{i}", of=f"m{i}", quantile=0.5) for i in range(100)]
    columns = {metric.name: rng.integers(1, 5, 4000) * 1.0 for metric in metrics}
    analysis = run(listed(cluster, cluster % 2, cluster).defined(*metrics, **columns))
    rows = [result.effects[0] for result in analysis.metrics.values()]
    assert sum(abs(row.estimate) > 0.5 for row in rows) > 30
    assert sum(row.p_value is not None and row.p_value < 0.05 for row in rows) < 15


def test_covariates_that_are_useless_too_many_or_measured_too_late():
    units = simulate(6, clusters=90, kappa=0)
    columns = with_columns(units)
    columns |= {"flat": np.ones(len(units.y)), "twice": 2 * columns["x"], "late": units.y + columns["d"]}
    columns["rare"] = ["odd" if j == 0 else "usual" for j in units.cluster]
    columns["many"] = [f"v{j // 3 % 20}" for j in units.cluster]
    sets = {"x": ["x"], "useless": ["x", "flat", "twice", "rare"], "late": ["late"], "many": ["many"]}
    analysis = run(
        units.defined(*(Metric(name, of="y", covariates=c) for name, c in sets.items()), **columns)
    )
    assert_allclose(*(figures(analysis.metrics[name].effects) for name in ("x", "useless")))
    about = {
        (notice.metric, notice.code): notice.message for notice in analysis.notices if "cov" in notice.code
    }
    assert set(about) == {
        ("useless", "covariates_dropped"),
        ("late", "covariate_imbalance"),
        ("many", "too_many_covariates"),
    }
    assert about["useless", "covariates_dropped"].startswith("'flat', 'twice' and 'rare' could not")
    assert all("need 40 clusters" in row.unavailable for row in analysis.metrics["many"].effects)


def test_tuning_and_power_get_the_variance_that_covariates_leave():
    units = simulate(7, clusters=1500, sizes=(4, 12))
    plain = units.analyse().metrics["y"].variance_components
    columns = with_columns(units)
    columns["kind"] = np.random.default_rng(7).choice(["a", "b"], len(units.y)).tolist()
    columns["z"] = units.y + 6 * (np.array(columns["kind"]) == "a")
    text = Metric("text", of="z", covariates=("x", "kind"))
    table = units.defined(*EVERY_KIND[1:3], text, **columns)
    analysis, model = run(table), fit_model(table, "adjusted", runner=Inline())
    found = analysis.metrics["adjusted"].variance_components
    assert_allclose([found.sigma2, found.tau2], [plain.sigma2, plain.tau2], rtol=0.03)
    assert_allclose([model.sigma2, model.tau2], [found.sigma2, found.tau2])
    assert analysis.metrics["text"].variance_components.sigma2 < 2.5  # it is 10 before `kind` is allowed for
    assert "nonlinear" not in codes(analysis)
    for name in ("adjusted", "ratio"):
        model = fit_model(table, name, runner=Inline())
        rollout = model.beta[1:] + np.diag(model.delta[1:]) - model.beta[0]
        assert_allclose(rollout, figures(effects(analysis, "lm", name))[:, 0])
        refits = refit(table, name, model, draws=40, seed=1, runner=Inline())
        assert_allclose(refits.beta.mean(axis=0), model.beta, atol=0.05)


def test_parts_blocks_and_sketches_change_nothing(monkeypatch):
    units = simulate(8, clusters=400, library=MIXED)
    columns = with_columns(units)
    units.y[::9] = np.nan
    table = units.defined(*EVERY_KIND, segments={"plan": ["free", "paid"] * 200}, **columns)
    options = {"library": MIXED, "segment": "plan", "planned_clusters": 400}
    whole = run(table, table, **options)
    monkeypatch.setattr(sample, "BLOCK_CLUSTERS", (150, 150))
    monkeypatch.setattr(quantiles, "SKETCH_POINTS", (20, 20))
    parts = in_parts(table, [1, 1, 220])
    assert_alike(asdict(run(parts, parts, **options)), asdict(whole), rel=1e-6)

    paid = units.cluster % 2 == 1
    alone = replace(units.only(paid), row=units.row[1::2])
    alone = alone.defined(*EVERY_KIND, **{name: np.array(v)[paid] for name, v in columns.items()})
    for name, result in run(alone, library=MIXED).metrics.items():
        assert_allclose(figures(whole.metrics[name].segments[1].effects), figures(result.effects))


def test_outcomes_near_1e_minus_200_give_the_same_effects_to_scale():
    units = simulate(9, clusters=60, library=MIXED)
    columns = with_columns(units)
    tables = [replace(units, y=units.y * scale).defined(*EVERY_KIND, **columns) for scale in (1, 1e-200)]
    usual, tiny = (run(table, table, library=MIXED) for table in tables)
    for name, result in usual.metrics.items():
        assert_allclose(figures(tiny.metrics[name].effects) * [1e200, 1e200, 1], figures(result.effects))
        assert tiny.metrics[name].arms[0].mean * 1e200 == pytest.approx(result.arms[0].mean)
        assert tiny.metrics[name].effects[0].percent.se == pytest.approx(result.effects[0].percent.se)
        assert "too small" in tiny.metrics[name].variance_components.unavailable


def test_intervals_cover():
    """A quick part of the benchmark. The bound is three Monte Carlo errors."""
    platform = Platform(np.arange(1, 9), 1, SPILLOVER, clusters=300)
    metrics = [RATIO, ADJUSTED, TOTAL, P95]
    analyses = platform.analyses(metrics, 50)
    assert min(coverage(platform, analyses, metric, "dm") for metric in metrics) > 0.95 - 3 * 0.022


VALUES = st.sampled_from([0.0, 1.0, 1.0, -1.0, 0.1, 1e-200, 1e12, -1e90, np.nan]) | st.floats(-5, 5)
ROW = st.tuples(st.integers(0, 15), st.integers(0, 2), VALUES, VALUES, VALUES, st.sampled_from("ab"))


@settings(max_examples=15)
@given(st.lists(ROW, min_size=1, max_size=60), st.sampled_from(["per_arm", "shrunk"]), st.booleans())
def test_any_small_table_gives_finite_figures_or_reasons(rows, sharing, uniform):
    cluster, arm, y, d, x, device = map(np.array, zip(*rows, strict=True))
    units = listed(cluster, cluster % 2 if uniform else arm, y, NAMES[:3])
    units.row = np.unique(cluster)
    table = units.defined(*EVERY_KIND, d=d, x=x, device=device.tolist())
    options = {"slopes": Slopes(None, sharing), "library": MIXED, "planned_clusters": 10}
    analysis, asked = run(table, table, **options), EstimationOptions(**options)
    updated = update(analysis, part_sums(table, asked), table, asked)
    json.dumps(asdict(updated), allow_nan=False)
    for result in [*analysis.metrics.values(), *updated.metrics.values()]:
        for row in result.effects:
            assert (row.se is None) == (row.guarded_se is None) == bool(row.unavailable)
            assert row.se is None or 0 < row.se <= row.guarded_se
