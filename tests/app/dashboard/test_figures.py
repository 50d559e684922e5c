from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.dashboard import assets, formats, palette, samples
from app.dashboard.forest import Forest, ForestMark

FIGURES = st.floats(-1e100, 1e100)


@pytest.mark.parametrize("rho_t", [0, 0.2, 0.7, 1])
def test_the_urn_has_the_designs_shares_and_correlation(rho_t):
    shares = np.array([0.5, 0.3, 0.2])
    arms = samples.from_urn(shares, rho_t, clusters=20_000)
    assert np.bincount(arms.ravel()) / arms.size == pytest.approx(shares, abs=0.01)
    for first, second in [(0, 1), (3, 19)]:
        assert np.corrcoef(arms[:, first] == 0, arms[:, second] == 0)[0, 1] == pytest.approx(rho_t, abs=0.025)


def test_a_grouped_urn_mixes_only_inside_groups():
    groups = np.array([0, 0, 1, 1, 2])
    arms = samples.from_urn(np.full(5, 0.2), 1, groups, rho_within=0)
    assert (groups[arms] == groups[arms[:, :1]]).all()
    assert {len(set(row)) for row in arms} == {1, 2}


@given(st.lists(st.tuples(FIGURES, FIGURES), max_size=6))
def test_any_forest_can_be_drawn_in_order(pairs):
    marks = [ForestMark("a", "", 0, (a + b) / 2, (min(a, b), max(a, b))) for a, b in pairs]
    forest = Forest("", marks)
    assert 0 in dict(forest.ticks)
    assert 2 <= len(forest.ticks) <= 7
    for mark in marks:
        values = (mark.interval[0], mark.estimate, mark.interval[1])
        places = [float(forest.x(value).removesuffix("%")) for value in values]
        assert places == sorted(places)
        assert all(len(forest.show(value)) < 30 for value in values)


def test_only_an_uncertain_interval_is_cut_off():
    usual = [ForestMark("a", "", 0, 0.1, (-0.9, 1.1))] * 5
    assert not Forest("", [*usual, ForestMark("b", "", 0, 0, (-100, 100))]).holds(100)
    assert Forest("", [*usual, ForestMark("b", "", 0, 99, (98, 100))]).holds(100)


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.012345, "0.0123"), (-1234567.8, "−1,234,568"), (0, "0"), (3e-12, "3e−12"), (None, "–")],
)
def test_numbers(value, shown):
    assert formats.number(value) == shown


def test_a_small_share_is_not_shown_as_none_or_all():
    assert [formats.percent(share) for share in (0.0002, 0.3333, 0.9999, 1)] == [
        "0.02%",
        "33.3%",
        "99.99%",
        "100%",
    ]


def test_plots_and_tiles_use_the_same_hues():
    styles = assets.asset("figures.css").text
    assert all(f".hue{index} {{ --hue: {colour};" in styles for index, colour in enumerate(palette.ARMS))
    assert all(first != second for first, second in combinations(map(palette.arm_class, range(36)), 2))
