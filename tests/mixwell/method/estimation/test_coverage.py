"""A quick part of the coverage benchmark. Bounds are three Monte Carlo errors wide."""

import numpy as np
import pytest

from benchmarks.bench_coverage import Setting, coverage, rejections
from benchmarks.simulated_cells import World, equal_design
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline

RUNS = 400
SLACK = 3 * np.sqrt(0.05 * 0.95 / RUNS)
SKEWED = np.random.default_rng(0).geometric(0.05, 2000)


@pytest.mark.parametrize("rho_t", [0.1, 1])
def test_lm_covers_the_rollout_effect(rho_t):
    analyses = Setting("skewed", SKEWED, rho_t).analyses(World(), RUNS)
    assert coverage(analyses, "lm", World().effects) == pytest.approx(0.95, abs=SLACK)
    assert rejections(analyses, "linearity") < 0.05 + SLACK
    if rho_t < 1:
        assert rejections(analyses, "spillover") > 0.99


def test_with_no_spillover_dm_covers_and_the_test_holds_its_level():
    calm = World(spillover=0)
    analyses = Setting("skewed", SKEWED, 0.5).analyses(calm, RUNS)
    assert coverage(analyses, "dm", calm.effects) == pytest.approx(0.95, abs=SLACK)
    assert rejections(analyses, "spillover") == pytest.approx(0.05, abs=SLACK)


def test_corrected_dm_covers_where_dm_does_not():
    rng, world, library = np.random.default_rng(1), World(spillover=0.5), equal_design(0.5)
    pairs = ([world.table(library, np.full(size, 50), rng) for size in (100, 400)] for _ in range(RUNS))
    analyses = [analyse(main, EstimationOptions(), runner=Inline(), pilot=pilot) for main, pilot in pairs]
    assert coverage(analyses, "dm", world.effects).max() < 0.7
    assert coverage(analyses, "dm_corrected", world.effects).min() > 0.95 - SLACK
