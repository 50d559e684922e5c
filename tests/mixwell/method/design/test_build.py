import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mixwell.errors import Invalid, TooLarge
from mixwell.method.design import dirichlet
from mixwell.method.design.build import DesignSpec, build_library, check, custom_library, default_size
from mixwell.method.design.library import SCALE
from mixwell.method.limits import MAX_LIBRARY_ENTRIES

EQUAL = (1.0, 1.0, 1.0)


def assert_calibrated(library, weights, rho_t):
    """From the integer cuts themselves, not the library's own summaries."""
    assert library.row_cuts[-1] == SCALE
    assert (library.arm_cuts[:, -1] == SCALE).all()
    q = np.diff(library.row_cuts, prepend=0) / SCALE
    rows = np.diff(library.arm_cuts, prepend=0) / SCALE
    assert (q > 0).all()
    assert (rows >= 0).all()
    shares = q @ rows
    variances = q @ (rows - shares) ** 2
    assert shares == pytest.approx(np.divide(weights, sum(weights)), abs=1e-6, rel=0)
    assert variances.sum() / (1 - shares @ shares) == pytest.approx(rho_t, abs=1e-4)
    assert variances / (shares * (1 - shares)) == pytest.approx(rho_t, abs=0.01)


@pytest.mark.parametrize("arms", [2, 3, 11, 26, 31])
@pytest.mark.parametrize("unequal", [False, True])
def test_default_library_has_its_shares_and_correlations(arms, unequal):
    weights = tuple(np.geomspace(30 if unequal else 1, 1, arms))
    for kappa in (0.001, 0.07, 0.6, 10, 1000):
        library = build_library(DesignSpec(weights, (1 / (kappa + 1),)))
        assert len(library.weights) == default_size(arms)
        assert_calibrated(library, weights, 1 / (kappa + 1))


@pytest.mark.parametrize("kappa", [1e-13, 1e-9, 0.001, 1e9, 1e300])
def test_extreme_concentrations_give_finite_rows_that_sum_to_one(kappa):
    weights = (5, 1, 0.01)
    assert_calibrated(build_library(DesignSpec(weights, (1 / (kappa + 1),))), weights, 1 / (kappa + 1))


def test_the_most_arms():
    weights = tuple(range(1, 129))
    assert_calibrated(build_library(DesignSpec(weights, (0.6,))), weights, 0.6)


def test_many_arms_with_rows_enough_for_every_pair():
    assert_calibrated(build_library(DesignSpec((1,) * 80, (0.99,), size=10_000)), (1,) * 80, 0.99)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    weights=st.lists(st.floats(0.001, 1), min_size=2, max_size=8),
    rho_t=st.floats(0, 1),
    spare=st.integers(0, 20),
    seed=st.integers(0, 2**64),
)
def test_any_library_with_a_row_for_each_arm_is_calibrated(weights, rho_t, spare, seed):
    spec = DesignSpec(tuple(weights), (rho_t,), size=len(weights) + spare, seed=seed)
    assert_calibrated(build_library(spec), weights, rho_t)


@pytest.mark.parametrize("rho_t", [0.999, 0.5, 1e-9])
def test_sobol_coordinates_of_zero_and_one(monkeypatch, rho_t):
    sobol = dirichlet.sobol

    def on_the_faces(*arguments):
        points = sobol(*arguments)
        points[0], points[1], points[2, ::2], points[2, 1::2] = 0, 1, 0, 1
        return points

    monkeypatch.setattr(dirichlet, "sobol", on_the_faces)
    assert_calibrated(build_library(DesignSpec(EQUAL, (rho_t,))), EQUAL, rho_t)


@pytest.mark.parametrize("kappa", [0.3, 3, 100])
def test_rows_follow_the_dirichlet_beyond_two_moments(kappa):
    shares = np.array([0.5, 0.3, 0.2])
    library = build_library(DesignSpec(tuple(shares), (1 / (kappa + 1),)))
    for column, share in zip(library.vectors.T, shares, strict=True):
        beta = stats.beta(kappa * share, kappa * (1 - share))
        for level in (0.25, 0.5, 0.75):
            assert library.weights @ (column <= beta.ppf(level)) == pytest.approx(level, abs=0.05)
        assert library.weights @ column**4 == pytest.approx(beta.moment(4), rel=0.02)


def test_rare_mixed_rows_are_well_represented():
    library = build_library(DesignSpec(EQUAL, (1 / 1.001,)))
    mixed = library.vectors.max(axis=1) < 0.9
    assert mixed.sum() > 50
    assert library.weights[mixed].sum() == pytest.approx(
        1 - 3 * stats.beta.sf(0.9, 0.001 / 3, 0.002 / 3), rel=0.1
    )


def test_exposures_match_the_dirichlet_where_arms_are_few():
    shares, kappa = np.array([0.4, 0.3, 0.1, 0.1, 0.1]), 0.6
    library = build_library(DesignSpec(tuple(shares), (1 / (kappa + 1),)))
    assert library.exposure == pytest.approx((kappa * shares + np.eye(5)) / (kappa + 1), abs=1e-6)


def test_end_points():
    uniform, randomized = (build_library(DesignSpec((2, 1, 1), (rho_t,))) for rho_t in (1, 0))
    assert uniform.vectors.tolist() == np.eye(3).tolist()
    assert uniform.weights.tolist() == [0.5, 0.25, 0.25]
    assert randomized.vectors.tolist() == [[0.5, 0.25, 0.25]]


@pytest.mark.parametrize("weights", [(1 / 7,) * 7, (0.1,) * 10, (1e308, 1e308), (5e-324, 5e-324)])
def test_weights_are_relative_and_the_last_cut_is_exact(weights):
    for rho_t in (0, 0.5, 1):
        assert_calibrated(build_library(DesignSpec(weights, (rho_t,))), [1] * len(weights), rho_t)


def test_the_seed_decides_the_rows():
    first, again, other = (build_library(DesignSpec(EQUAL, (0.5,), seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.arm_cuts, again.arm_cuts)
    assert np.array_equal(first.row_cuts, again.row_cuts)
    assert not np.array_equal(first.arm_cuts, other.arm_cuts)


def test_a_pilot_splits_clusters_evenly_over_calibrated_components():
    library = build_library(DesignSpec((2, 1, 1), (1, 0.4, 0), size=64))
    assert np.bincount(library.components).tolist() == [3, 64, 1]
    for component, rho_t in enumerate((1, 0.4, 0)):
        rows = library.components == component
        assert library.weights[rows].sum() == pytest.approx(1 / 3)
        assert_calibrated(custom_library(library.vectors[rows], library.weights[rows]), (2, 1, 1), rho_t)


@pytest.mark.parametrize("between", [0, 0.3, 0.999, 1])
@pytest.mark.parametrize("within", [0, 0.2, 0.999, 1])
@pytest.mark.parametrize("groups", [(0, 1, 0, 1, 2), (0, 1, 2) * 8])
def test_grouped_designs_have_one_correlation_between_groups_and_one_inside(between, within, groups):
    shares = np.linspace(3, 1, len(groups)) / (2 * len(groups))
    library = build_library(DesignSpec(tuple(shares), (between,), groups, within))
    membership = np.eye(3)[list(groups)]
    totals = shares @ membership
    assert_calibrated(custom_library(library.vectors @ membership, library.weights), totals, between)

    # An arm's probability is the product of two independent Beta variables.
    outer = membership @ totals
    inner = shares / outer
    squares = (outer**2 + between * outer * (1 - outer)) * (inner**2 + within * inner * (1 - inner))
    assert library.shares == pytest.approx(shares, abs=1e-6)
    assert np.diag(library.second_moment) == pytest.approx(squares, abs=1e-6)
    if between == 1:
        assert ((library.vectors @ membership > 0).sum(axis=1) == 1).all()
    if within == 1:
        assert ((library.vectors > 0) @ membership <= 1).all()


def test_default_size_stays_within_the_limit():
    assert default_size(3) == 256
    assert default_size(128, 32) * 128 * 32 <= MAX_LIBRARY_ENTRIES
    check(DesignSpec((1,) * 128, tuple(np.linspace(0, 1, 32))))


@pytest.mark.parametrize(
    ("spec", "error", "field"),
    [
        (DesignSpec((1,), (0.5,)), Invalid, "arms"),
        (DesignSpec((1,) * 129, (0.5,)), TooLarge, "arms"),
        (DesignSpec((1, 0), (0.5,)), Invalid, "weights"),
        (DesignSpec((1, np.nan), (0.5,)), Invalid, "weights"),
        (DesignSpec((1, 1e-9), (0.5,)), Invalid, "weights"),
        (DesignSpec(EQUAL, ()), Invalid, "rho_t"),
        (DesignSpec(EQUAL, (1.1,)), Invalid, "rho_t"),
        (DesignSpec(EQUAL, (np.nan,)), Invalid, "rho_t"),
        (DesignSpec(EQUAL, (0.5, 0.5)), Invalid, "rho_t"),
        (DesignSpec(EQUAL, (0.5,), size=2), Invalid, "library_size"),
        (DesignSpec(EQUAL, (0.5,), size=0), Invalid, "library_size"),
        (DesignSpec(EQUAL, (0.5,), size=10**12), TooLarge, "library_size"),
        (DesignSpec(EQUAL, (0.5,), seed=-1), Invalid, "seed"),
        (DesignSpec(EQUAL, (0.5,), rho_within=0), Invalid, "rho_within"),
        (DesignSpec(EQUAL, (0.5,), (0, 1, 1)), Invalid, "rho_within"),
        (DesignSpec(EQUAL, (0.5,), (0, 1, 1), 2), Invalid, "rho_within"),
        (DesignSpec(EQUAL, (0.5,), (0, 1), 0), Invalid, "groups"),
        (DesignSpec(EQUAL, (0.5,), (0, 0, 0), 0), Invalid, "groups"),
    ],
)
def test_impossible_designs_are_refused_by_field(spec, error, field):
    with pytest.raises(error) as refusal:
        check(spec)
    assert refusal.value.field == field


def test_custom_library_keeps_its_rows():
    library = custom_library([[0.75, 0.25], [0.25, 0.75], [1, 0]], [3, 1, 0])
    assert library.vectors.tolist() == [[0.75, 0.25], [0.25, 0.75], [1, 0]]
    assert library.weights.tolist() == [0.75, 0.25, 0]
    assert custom_library([[1, 0], [0, 1]]).weights.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("vectors", "weights", "field"),
    [
        ([], None, "library.vectors"),
        ([[1]], None, "library.vectors"),
        ([[0.5, 0.5], [1]], None, "library.vectors[1]"),
        ([[0.5, 0.5], [0.5, 0.4]], None, "library.vectors[1]"),
        ([[1.5, -0.5]], None, "library.vectors[0]"),
        ([[np.nan, 1]], None, "library.vectors[0]"),
        ([[1e308, 1e308]], None, "library.vectors[0]"),
        ([[1, 0], [0, 1]], [1, 0], "library.vectors"),
        ([[0.5, 0.5]], [1, 1], "library.weights"),
        ([[0.5, 0.5]], [0], "library.weights"),
        ([[0.5, 0.5]], [np.inf], "library.weights"),
    ],
)
def test_bad_custom_libraries_are_refused_by_field(vectors, weights, field):
    with pytest.raises(Invalid) as refusal:
        custom_library(vectors, weights)
    assert refusal.value.field == field
