import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import bench_studies as bench
from benchmarks.simulated_cells import read_sizes
from mixwell.errors import Invalid
from mixwell.method.decision.power import Trial
from mixwell.method.tuning.plan import Sizes
from tests.support.real import real


@pytest.mark.parametrize(("effect", "per_arm"), [(0.2, 394), (0.5, 64)])
def test_independent_units_need_what_the_t_test_needs(effect, per_arm):
    # R: power.t.test(delta = effect, power = 0.8), rounded up.
    assert Trial(2, 1, 0, Sizes.of([1])).clusters(effect, 0.8).clusters == pytest.approx(2 * per_arm, abs=1)


@pytest.mark.parametrize(("size", "rho_u"), [(50, 0.1), (5, 0.5), (200, 0.01)])
def test_equal_sizes_give_the_textbook_design_effect(size, rho_u):
    trial, textbook = Trial(2, 1 - rho_u, rho_u, Sizes.of([size])), 1 + (size - 1) * rho_u
    assert trial.design_effect == pytest.approx(textbook, rel=1e-9)
    normal = 4 * (1.959964 + 0.841621) ** 2 * textbook / size / 0.05**2
    assert 0 < trial.clusters(0.05, 0.8).clusters - normal < 3  # t quantiles cost about two clusters


@pytest.mark.parametrize("sizes", ["equal", "real"])
@pytest.mark.parametrize(("arms", "effect"), [(2, 0.2), (3, 0.6)])
def test_a_size_for_80_percent_power_reaches_it(sizes, arms, effect):
    sizes = Sizes.of([50]) if sizes == "equal" else Sizes.of(read_sizes(real("session_sizes.csv")))
    trial = Trial(arms, 0.8, 0.2, sizes)
    clusters = trial.clusters(effect, 0.8).clusters
    assert 0.77 <= bench.reached_power(trial, effect, clusters, 2000, np.random.default_rng(0)) <= 0.85


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.integers(2, 128),
    st.floats(0.05, 1),
    st.floats(0.001, 0.03),
    st.floats(0.5, 0.99),
    st.floats(1e-6, 1e6),
)
def test_the_three_questions_agree_at_any_scale(arms, rho_u, effect, power, scale):
    trial = Trial(arms, (1 - rho_u) * scale**2, rho_u * scale**2, Sizes.from_moments(9.25, 282))
    clusters = trial.clusters(effect * scale, power).clusters
    assert (
        trial.power(clusters - 1, effect * scale).power
        < power
        <= trial.power(clusters, -effect * scale).power
    )
    assert trial.smallest_effect(clusters, power).effect == pytest.approx(effect * scale, rel=1e-3)


def test_what_cannot_be_reached_is_refused():
    trial = Trial(3, 1, 0.1, Sizes.of([10]))
    with pytest.raises(Invalid, match="Plan more clusters"):
        trial.smallest_effect(6, 0.8)
    with pytest.raises(Invalid, match="State a larger one"):
        trial.clusters(1e-12, 0.8)


def test_validation_holds_the_level_where_mixing_misleads():
    studies = 120
    screened, validated = bench.false_claims(studies, rho_t=0.7)
    assert screened > 0.5
    assert validated <= bench.RULE.level
