import hashlib
import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mixwell.errors import Invalid
from mixwell.method.design.allocation import allocate
from mixwell.method.design.build import custom_library
from mixwell.method.design.recipe import Recipe

MIXED = custom_library([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]], [2, 1, 1])


def uniform(*weights):
    return custom_library(np.eye(len(weights)), weights)


def roster(clusters, size):
    return {f"school-{j}": [f"pupil-{i}" for i in range(size)] for j in range(clusters)}


def digits(allocation):
    return " ".join("".join(map(str, arms)) for arms in allocation.arms.values())


def test_a_seed_gives_the_same_allocation_in_every_release():
    redrawn = allocate(MIXED, roster(2, 3), seed=1)
    assert (digits(redrawn), redrawn.draws) == ("010 202", 2)
    assert digits(allocate(uniform(1, 1, 1), roster(8, 1), seed=1, complete=True)) == "1 2 2 2 0 1 0 1"


@pytest.mark.parametrize("library", [MIXED, uniform(2, 1, 1)])
def test_it_is_the_first_draw_of_the_assignment_recipe_that_fills_every_arm(library):
    schools = roster(3, 2)
    for seed in range(30):
        allocation = allocate(library, schools, seed)
        for draw in range(1, allocation.draws + 1):
            salt = hashlib.sha256(f"roster:{seed}:{draw}".encode()).hexdigest()[:32]
            recipe = Recipe("running", "", [], salt, library.row_cuts.tolist(), library.arm_cuts.tolist())
            arms = {school: recipe.assign(school, pupils)[1] for school, pupils in schools.items()}
            assert (len(set(itertools.chain(*arms.values()))) == 3) == (draw == allocation.draws)
        assert arms == allocation.arms


def test_the_number_of_draws_is_geometric():
    draws = [allocate(uniform(1, 1, 1), roster(3, 1), seed).draws for seed in range(2000)]
    valid = 6 / 27
    assert np.mean(draws) == pytest.approx(1 / valid, abs=4 * np.sqrt((1 - valid) / valid**2 / 2000))


@pytest.mark.parametrize(("library", "complete"), [(MIXED, False), (uniform(1, 1, 1), True)])
def test_the_order_of_the_roster_has_no_part(library, complete):
    schools = roster(7, 4)
    backwards = {school: pupils[::-1] for school, pupils in reversed(schools.items())}
    arms = allocate(library, backwards, 5, complete).arms
    assert {school: given[::-1] for school, given in arms.items()} == allocate(
        library, schools, 5, complete
    ).arms


def test_complete_randomization_makes_every_arrangement_equally_likely():
    """Four clusters in three equal arms: any arm may get the spare one, so there are 36."""
    seen = Counter(digits(allocate(uniform(1, 1, 1), roster(4, 1), seed, True)) for seed in range(3600))
    assert len(seen) == 36
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


@given(st.lists(st.integers(1, 50), min_size=2, max_size=8), st.integers(8, 60), st.integers(0, 2**63 - 1))
def test_complete_randomization_fills_every_arm_as_near_its_share_as_can_be(weights, clusters, seed):
    arms = allocate(uniform(*weights), roster(clusters, 2), seed, complete=True).arms
    assert all(first == second for first, second in arms.values())
    counts = np.bincount([first for first, _ in arms.values()], minlength=len(weights))
    quotas = np.divide(weights, sum(weights)) * clusters
    assert counts.min() >= 1
    if quotas.min() >= 1:
        assert np.abs(counts - quotas).max() < 1


@pytest.mark.parametrize(
    ("library", "schools", "complete", "words"),
    [
        (MIXED, roster(5, 2), True, "rho_t 1"),
        (MIXED, {}, False, "at most 0 of the 3 arms"),
        (MIXED, roster(1, 2), False, "at most 2 of the 3 arms"),
        (uniform(1, 1, 1), roster(2, 50), False, "at most 2 of the 3 arms"),
        (uniform(1, 1, 1), roster(2, 50), True, "at most 2 of the 3 arms"),
        (uniform(1e5, 1, 1), roster(3, 1000), False, "10,000 draws.*complete randomization"),
        (MIXED, {"a": ["1", "2", "3"], "b": []}, False, "'b' has no units"),
        (MIXED, {"a": ["1", "2", "3", "2"]}, False, "'2' is in cluster 'a' more than once"),
    ],
)
def test_what_cannot_be_allocated_is_refused(library, schools, complete, words):
    with pytest.raises(Invalid, match=words):
        allocate(library, schools, 1, complete)
