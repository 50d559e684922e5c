"""Faults that have been reported against other tools."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mixwell.errors import Invalid
from mixwell.method.design.library import Library
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.slopes import Slopes
from tests.mixwell.method.estimation.units import (
    FEATURES,
    NAMES,
    codes,
    effects,
    figures,
    listed,
    run,
    simulate,
)

SLOPES = [Slopes(), Slopes(None, "shared"), Slopes(None, "shrunk")]


@pytest.mark.parametrize("size", [1, 10, 100])
def test_an_arm_with_no_units_fails_the_sample_ratio_check(size):
    units = listed(np.arange(1000) // size, 1 + np.arange(1000) % 2, np.arange(1000), NAMES[:3])
    analysis = units.analyse(shares=(1, 1, 1))
    assert analysis.checks.sample_ratio.units == [0, 500, 500]
    assert analysis.checks.sample_ratio.passed is False
    assert {"sample_ratio", "empty_arm"} <= codes(analysis)


@pytest.mark.parametrize("slopes", SLOPES)
@pytest.mark.parametrize("value", [0.0, 0.1, 1e12 / 3])
def test_a_constant_outcome_has_no_error_and_spares_other_metrics(value, slopes):
    units = simulate(1)
    analysis = run(units.table(flat=np.full(len(units.y), value)), slopes=slopes)
    flat = analysis.metrics["flat"]
    for row in flat.effects:
        assert (row.estimate, row.se, row.interval, row.p_value) == (0, None, None, None)
        assert "does not vary" in row.unavailable
    assert flat.spillover.unavailable
    assert flat.variance_components.rho_u is None
    assert all(row.se > 0 for row in analysis.metrics["y"].effects)


def test_an_outcome_that_the_arm_decides_has_an_effect_but_no_error():
    units = simulate(1)
    rows = replace(units, y=0.7 + 0.1 * units.arm).analyse().metrics["y"].effects
    assert_allclose([row.estimate for row in rows], [0.1, 0.2, 0.1, 0.2])
    assert all(row.se is None and row.unavailable for row in rows)


@pytest.mark.parametrize("slopes", SLOPES)
@pytest.mark.parametrize("variance", ["cr2", "hc1"])
@pytest.mark.parametrize("cluster", [[1, 1, 2, 2], [1, 1, 1, 1]])
def test_one_cluster_per_arm_gives_an_estimate_and_no_error(cluster, variance, slopes):
    analysis = listed(cluster, [0, 0, 1, 1], [1, 2, 5, 9]).analyse(variance=variance, slopes=slopes)
    for row in analysis.metrics["y"].effects:
        assert (row.estimate, row.se, row.df, row.interval) == (pytest.approx(5.5), None, None, None)
        assert "single cluster" in row.unavailable


@pytest.mark.parametrize("slopes", SLOPES)
def test_an_empty_arm_leaves_the_other_effects_standing(slopes):
    units = simulate(2, clusters=50)
    analysis = replace(units, arms=NAMES).analyse(slopes=slopes)
    for estimator in ("dm", "lm"):
        *others, empty = effects(analysis, estimator)
        assert (empty.estimate, empty.unavailable) == (None, "The arm 'c' has no outcomes.")
        assert all(row.se > 0 and not row.fallback for row in others)
        if slopes.sharing != "shrunk":  # whose grid of penalties follows the number of arms
            assert_allclose(figures(others), figures(effects(units.analyse(slopes=slopes), estimator)))


@pytest.mark.parametrize("slopes", SLOPES)
def test_no_outcomes_and_no_units_give_reasons(slopes):
    units = simulate(2)
    empty = CellTable(units.arms, ("y",), {"device": ()}, 0, 0, ())
    nothing = run(empty, slopes=slopes, shares=(1, 1, 1), segment="device")
    assert (nothing.cluster_sizes, nothing.checks.sample_ratio.passed) == (None, None)
    for analysis in (nothing, replace(units, y=units.y * np.nan).analyse(slopes=slopes)):
        assert {row.unavailable for row in analysis.metrics["y"].effects} == {
            "The arm 'control' has no outcomes."
        }


def test_a_control_mean_of_zero_has_no_percent_change():
    units = simulate(3)
    units.y[units.arm == 0] = 0
    for row in units.analyse().metrics["y"].effects:
        assert row.se > 0
        assert row.percent.estimate is None
        assert "zero" in row.percent.unavailable


@pytest.mark.parametrize("rows", [4000, 2_000_000])
def test_lm_is_dm_in_a_cluster_uniform_experiment(rows):
    table = simulate(4, clusters=rows // 10, arms=4, kappa=0, sizes=(10, 10)).table()
    for variance, slopes in (("cr2", Slopes()), ("hc1", Slopes()), ("cr2", Slopes(FEATURES))):
        analysis = run(table, variance=variance, slopes=slopes)
        dm, lm = effects(analysis, "dm"), effects(analysis, "lm")
        assert_allclose(figures(lm), figures(dm), rtol=1e-9)
        assert_allclose([row.interval for row in lm], [row.interval for row in dm], rtol=1e-9)
        assert not any(row.fallback for row in lm)
        assert not analysis.notices
        assert analysis.metrics["y"].spillover.p_value is None


def test_one_stray_unit_in_a_large_uniform_experiment_leaves_lm_an_error():
    units = simulate(5, clusters=3000, kappa=0, sizes=(200, 200))
    units.arm[0] = 1
    analysis = units.analyse()
    assert_allclose(figures(effects(analysis, "lm"))[:, 1], figures(effects(analysis, "dm"))[:, 1], rtol=0.01)


def test_a_huge_offset_changes_no_effect():
    units = simulate(6, clusters=100)
    units.y = np.round(units.y * 1024) / 1024  # so that adding 1e12 loses no digit of the inputs
    plain, offset = units.analyse().metrics["y"], replace(units, y=units.y + 1e12).analyse().metrics["y"]
    assert_allclose(figures(offset.effects), figures(plain.effects), rtol=1e-9)
    assert offset.variance_components.tau2 == pytest.approx(plain.variance_components.tau2)


def test_outcomes_too_large_to_square_are_refused():
    with pytest.raises(Invalid, match=r"'y'.*Rescale"):
        listed([1, 2, 3, 4], [0, 0, 1, 1], [1e200, 2, -1e200, 9]).analyse()


OUTCOMES = st.sampled_from([0.0, 1.0, -1.0, 0.1, 1e-200, 1e12, -1e90, np.nan]) | st.floats(-5, 5)
ROWS = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 3), OUTCOMES), min_size=1, max_size=40)
MODELS = st.builds(
    Slopes,
    st.sampled_from([None, FEATURES, FEATURES[:, [0, 0]]]),
    st.sampled_from(["per_arm", "shared", "shrunk"]),
)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(ROWS, ROWS, MODELS, st.sampled_from(["cr2", "hc1"]), st.booleans())
def test_any_small_table_gives_finite_figures_or_reasons(rows, pilot_rows, slopes, variance, logged):
    units, pilot = (listed(*zip(*some, strict=True), NAMES) for some in (rows, pilot_rows))
    clusters = np.unique(units.cluster)
    library = Library.from_vectors(np.eye(4) + 0.5, np.ones(4), np.array([0, 0, 1, 1]))
    units.row = clusters % 4 if logged else None
    table = units.table({"device": [("tv", "phone", None)[j % 3] for j in clusters]})
    options = {"slopes": slopes, "variance": variance, "library": library, "segment": "device"}
    result = run(table, pilot.table(), **options).metrics["y"]
    groups = [result, *result.segments, *result.components]
    found = [row for group in groups for row in group.effects]
    for row in [*found, *result.direct_effects, *(row.percent for row in found)]:
        assert (row.se is None) == (row.interval is None) == bool(row.unavailable)
        assert row.se is None or row.se > 0
    for test in (result.spillover, result.linearity):
        assert (test.p_value is None) == bool(test.unavailable)
