"""The checks on cluster sizes and missing outcomes, the guarded error, and always-valid intervals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.bench_monitoring import SHARES, Looks, false_findings
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.estimation import sequential
from mixwell.method.estimation.cells import Cells, Measure, table_of_cells
from mixwell.method.estimation.totals import ClusterTotals, GroupedTotals, check_cluster_size
from mixwell.method.metric import Metric
from tests.mixwell.method.estimation.units import NAMES, codes, effects, listed, run, simulate

SKEWED = 1 + np.random.default_rng(0).negative_binomial(0.3, 0.035, 5000)


def uniform_table(arm, sizes, **totals):
    metrics = {name: Measure(0.0, sizes, total, np.zeros(len(arm))) for name, total in totals.items()}
    return table_of_cells(NAMES[:3], Cells(np.arange(len(arm)), arm, sizes, metrics))


def test_the_multiplier_matches_r():
    """The figures are those of the avlm package."""
    assert sequential.multiplier(1000, 998, 100, 0.05) == pytest.approx(3.0439597, abs=1e-7)
    assert sequential.multiplier(20, 18, 10, 0.05) == pytest.approx(3.972637, abs=1e-6)
    assert sequential.multiplier(5, 3, 100, 0.05) == np.inf
    assert sequential.p_value(3.0439597, 1000, 998, 100) == pytest.approx(0.05)
    assert sequential.multiplier(5000, 1e9, sequential.mixture_precision(5000, 0.05), 0.05) == pytest.approx(
        1.55 * 1.96, rel=0.002
    )


def test_always_valid_intervals_are_given_on_request_once_they_are_bounded():
    units = simulate(1, clusters=300)
    assert effects(units.analyse(), "dm")[0].always_valid is None
    assert effects(simulate(1, clusters=9).analyse(planned_clusters=5000), "dm")[0].always_valid is None
    for row in units.analyse(planned_clusters=300, level=0.1).metrics["y"].effects:
        assert row.clusters == np.count_nonzero(units.counts[:, [0, NAMES.index(row.arm)]].sum(axis=1))
        reach = sequential.multiplier(row.clusters, row.df, sequential.mixture_precision(300, 0.1), 0.1)
        assert_allclose(row.always_valid.interval, row.estimate + reach * row.guarded_se * np.array([-1, 1]))
        assert (row.always_valid.p_value < 0.1) == (row.always_valid.interval[0] > 0)
        assert (
            row.always_valid.percent_interval[0] < row.percent.guarded_interval[0] <= row.percent.interval[0]
        )


def test_the_benchmarks_running_sums_give_the_analysis_at_each_look():
    rng = np.random.default_rng(2)
    arm, sizes = rng.choice(3, 400, p=[0.8, 0.1, 0.1]), rng.choice(SKEWED, 400)
    totals = rng.lognormal(size=400) * sizes
    looks = Looks.of(arm, sizes, totals[:, None])
    for j in (60, 150, 400):
        rows = effects(run(uniform_table(arm[:j], sizes[:j], y=totals[:j])), "dm")
        for name in ("estimate", "se", "guarded_se", "df", "clusters"):
            assert_allclose([getattr(row, name) for row in rows], getattr(looks, name)[:, j - 1, 0])


@pytest.mark.parametrize("shares", SHARES.values())
def test_a_look_after_every_cluster_rarely_finds_an_effect_that_is_not_there(shares):
    rng = np.random.default_rng(3)
    found = [false_findings(SKEWED, shares, 800, rng) for _ in range(8)]
    valid, plain = np.mean([list(rates.values()) for rates in found], axis=0).T
    assert valid.max() <= 0.05
    assert plain.min() > 2 * 0.05


def test_the_guarded_error_holds_where_a_small_arm_misses_the_rare_clusters():
    rng, plain, guarded = np.random.default_rng(4), [], []
    for _ in range(10):
        arm, sizes = rng.choice(3, 2000, p=[0.9, 0.05, 0.05]), rng.choice(SKEWED, 2000)
        totals = {f"m{i}": (rng.random(2000) < 0.03) * rng.gamma(sizes) for i in range(20)}
        for result in run(uniform_table(arm, sizes, **totals)).metrics.values():
            plain += [row.interval[1] < 0 for row in result.effects[:2]]
            guarded += [row.guarded_interval[1] < 0 for row in result.effects[:2]]
    assert np.mean(plain) > 0.15
    assert np.mean(guarded) <= 0.025


@pytest.mark.parametrize("rho_t", [0, 0.5, 1])
def test_the_guard_costs_little_on_well_behaved_data(rho_t):
    library = build_library(DesignSpec((8, 1, 1), (rho_t,)))
    units = simulate(5, clusters=6000, library=library, spillover=0, tau=1.0)
    for row in units.analyse().metrics["y"].effects:
        assert row.se <= row.guarded_se < 1.1 * row.se


@pytest.mark.parametrize("rho_t", [0.7, 1])
def test_an_arm_that_drives_viewers_away_fails_the_size_check(rho_t):
    library, rng = build_library(DesignSpec((1, 1, 1), (rho_t,))), np.random.default_rng(6)
    units = simulate(6, clusters=3000, library=library, sizes=(1, 30))
    assert units.analyse(library=library).checks.cluster_size.passed
    order = np.lexsort((rng.random(len(units.y)), units.cluster))
    units = replace(units, arm=units.arm[order], y=units.y[order])
    leaves = rng.random(len(units.y)) < np.where(units.arm == 2, 0.06, 0.02)
    before = np.cumsum(leaves) - leaves
    stayed = before == before[np.searchsorted(units.cluster, units.cluster)]
    analysis = replace(units.only(stayed), row=units.row).analyse(library=library)
    size = analysis.checks.cluster_size
    assert (size.passed, size.arms, analysis.checks.sample_ratio.passed) == (False, ["b"], True)
    assert size.units_per_cluster[2] < 0.85 * size.units_per_cluster[0]
    assert "cluster_size" in codes(analysis)


def test_the_size_check_rarely_fails_by_chance_and_judges_equal_sizes():
    def check(arm, sizes):
        totals = ClusterTotals(GroupedTotals.of(np.asarray(sizes, dtype=float), arm, 3), None)
        return check_cluster_size(NAMES[:3], totals, False, None)

    rng = np.random.default_rng(7)
    runs = [check(rng.choice(3, 600, p=[0.9, 0.05, 0.05]), rng.choice(SKEWED, 600)) for _ in range(1000)]
    assert sum(not found.passed for found in runs) <= 20
    arm = np.arange(60) % 3
    assert check(arm, np.full(60, 7)).p_value == 1
    assert check(arm, 7 + (arm == 1)).arms == ["a"]
    assert check(arm[:3], [1, 5, 9]).passed is None


def test_fewer_buyers_who_spend_more_earn_no_claim():
    rng, cluster = np.random.default_rng(8), np.arange(20_000) // 4
    arm = cluster % 2
    buys = rng.random(20_000) < np.where(arm, 0.1, 0.2)
    units = listed(cluster, arm, np.where(buys, rng.gamma(4, np.where(arm, 8, 6)), np.nan))
    metrics = Metric("y", of="y"), Metric("zero", of="y", missing="zero")
    analysis = run(units.defined(*metrics, segments={"plan": ["a"] * 4990 + ["b"] * 10}), segment="plan")
    skipped, zero = analysis.metrics.values()
    assert skipped.effects[0].estimate > 0 > zero.effects[0].guarded_interval[1]
    assert all(row.uneven_missing for group in (skipped, *skipped.segments) for row in group.effects)
    assert not zero.effects[0].uneven_missing
    (notice,) = (notice for notice in analysis.notices if notice.code == "missing_outcomes")
    assert (notice.metric, '"missing": "zero"' in notice.message) == ("y", True)


def test_a_small_arm_that_misses_the_rare_gaps_is_not_called_uneven():
    rng, cluster = np.random.default_rng(9), np.arange(6000) // 3
    arm, y = rng.choice(3, 2000, p=[0.9, 0.05, 0.05])[cluster], rng.normal(size=6000)
    gaps = {f"m{i}": np.where(rng.random(2000)[cluster] < 0.01, np.nan, y) for i in range(30)}
    results = run(listed(cluster, arm, y, NAMES[:3]).table(**gaps)).metrics.values()
    assert sum(any(arm.missing == 0 for arm in result.arms) for result in results) > 10
    assert sum(any(row.uneven_missing for row in result.effects) for result in results) <= 3


def test_corrected_dm_of_a_constant_outcome_is_null():
    units, pilot = simulate(10), simulate(11, clusters=80)
    for row in effects(replace(units, y=np.full(len(units.y), 3.0)).analyse(pilot), "dm_corrected"):
        assert (row.estimate, row.percent.estimate) == (None, None)
        assert "does not vary" in row.unavailable


def test_an_empty_arm_fails_the_sample_ratio_check_whatever_the_shares():
    assert replace(simulate(1), arms=NAMES).analyse().checks.sample_ratio.passed is False
