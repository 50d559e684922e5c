import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixwell.errors import Invalid
from mixwell.method.tuning.model import Model, variance_components
from mixwell.method.tuning.plan import Sizes, TrafficPlan, stated_sizes


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(2, 5000), st.floats(0, 20))
def test_sizes_have_the_stated_moments(mean, spread):
    variance = 0.25 + spread * mean**2 / 4
    sizes = Sizes.from_moments(mean, variance)
    assert sizes.values.min() >= 1
    assert (sizes.mean, sizes.variance) == pytest.approx((mean, variance), rel=2e-3)


@pytest.mark.parametrize(("mean", "variance"), [(9.25, 282.31), (50, 0), (50, 49), (50, 3), (1, 0), (1.2, 4)])
def test_usual_moments_are_met_closely(mean, variance):
    sizes = Sizes.from_moments(mean, variance)
    assert (sizes.mean, sizes.variance) == pytest.approx((mean, variance), rel=1e-4)


def test_a_list_and_a_histogram_state_the_same_roster():
    listed, counted = (
        stated_sizes(sizes=[5, 2, 5]),
        stated_sizes(size_histogram=[(5, 1), (2, 1), (5, 1), (9, 0)]),
    )
    assert listed.values.tolist() == counted.values.tolist() == [2, 5]
    assert listed.counts.tolist() == counted.counts.tolist() == [1, 2]
    assert TrafficPlan(3, listed).is_roster
    assert not TrafficPlan(30, listed).is_roster


@pytest.mark.parametrize(
    "stated",
    [
        {"size": 5, "sizes": [5]},
        {"size_mean": 5},
        {"size": 5, "size_variance": 2},
        {"size_histogram": [(3, 0)]},
        {"size_mean": 1, "size_variance": 2},
        {"size_mean": 2, "size_variance": 1e14},
    ],
)
def test_sizes_that_cannot_be_are_refused(stated):
    with pytest.raises(Invalid, match="size"):
        stated_sizes(**stated)


@pytest.mark.parametrize(
    "stated", [{"sigma2": 3, "tau2": 1}, {"variance": 4, "rho_u": 0.25}, {"sigma2": 3, "rho_u": 0.25}]
)
def test_each_way_to_state_the_noise_agrees(stated):
    assert variance_components(**stated) == pytest.approx((3, 1))


@pytest.mark.parametrize(
    "stated", [{"sigma2": 1}, {"sigma2": 1, "tau2": 1, "rho_u": 0.5}, {"sigma2": 0, "tau2": 0}]
)
def test_noise_stated_in_part_or_twice_is_refused(stated):
    with pytest.raises(Invalid):
        variance_components(**stated)


def test_a_stated_model_gives_the_published_rollout_effects():
    model = Model.stated([5, 7.5, 2.5], [[0.5, -0.5], [1, -1], [2.5, -2.5]], 1, 0)
    assert model.effects == pytest.approx([3.5, -5])
    with pytest.raises(Invalid, match="3 rows"):
        Model.stated([5, 7.5, 2.5], [[0.5, -0.5], [1, -1]], 1, 0)
