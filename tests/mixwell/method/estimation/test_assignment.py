import numpy as np
import pytest
from scipy import stats

from benchmarks.bench_coverage import alarm_rates, assignment_counts, ratio_power
from benchmarks.simulated_cells import equal_design
from mixwell.method.design.build import custom_library
from mixwell.method.estimation.assignment import arms_p, check_sample_ratio, rows_p
from tests.mixwell.method.estimation.units import simulate

RNG = np.random.default_rng


def test_each_stage_is_pearsons_test_at_its_end_point():
    counts = np.array([1050.0, 980, 970])
    wanted = pytest.approx(stats.chisquare(counts).pvalue, rel=1e-6)
    assert rows_p(counts, custom_library(np.eye(3)), RNG(0)) == wanted
    assert arms_p(counts, np.array([3000.0]), np.full((1, 3), 1 / 3), RNG(0)) == wanted


def test_rare_strays_get_their_exact_tail_not_the_chi_squares():
    vectors, row_units = np.array([[0.9999, 0.0001]]), np.array([1000.0])
    assert arms_p(np.array([998.0, 2]), row_units, vectors, RNG(0)) == pytest.approx(
        stats.binom.sf(1, 1000, 1e-4), rel=0.5
    )
    assert arms_p(np.array([990.0, 10]), row_units, vectors, RNG(0)) < 1e-4


def test_under_a_uniform_design_one_unit_in_the_wrong_arm_fails():
    library, rows = custom_library(np.eye(3)), np.arange(300) % 3
    counts = 10 * np.eye(3, dtype=np.int64)[rows]
    assert check_sample_ratio(assignment_counts(counts, rows, library), library, None).passed
    counts[0] = 9, 1, 0
    found = check_sample_ratio(assignment_counts(counts, rows, library), library, None)
    assert (found.passed, found.p_arms, found.method) == (False, 0, "two_stage")


def test_lost_clusters_fail_the_first_stage():
    library = equal_design(0.9)
    rows = RNG(1).choice(len(library.weights), 20_000, p=library.weights)
    rows = rows[(library.vectors[rows, 1] < 0.5) | (np.arange(len(rows)) % 5 > 0)]
    found = check_sample_ratio(
        assignment_counts(RNG(2).multinomial(10, library.vectors[rows]), rows, library), library, None
    )
    assert found.p_rows < 1e-6 < found.p_arms


@pytest.mark.parametrize("rho_t", [0, 0.5, 0.999, 1])
def test_correct_experiments_rarely_fail(rho_t):
    # At the threshold's own rate, five alarms in 600 runs have a chance of 0.0004.
    assert alarm_rates(equal_design(rho_t), RNG(0).geometric(0.1, 1000), 300, 600).max() < 5 / 600


def test_a_loss_of_five_percent_is_caught():
    assert ratio_power(30) == 1


def test_unknown_rows_get_the_robust_test_and_unknown_shares_no_verdict():
    units = simulate(1, clusters=2000)
    assert units.analyse(library=equal_design(1 / 3)).checks.sample_ratio.method == "cluster_robust"
    assert units.analyse(shares=(2, 2, 2)).checks.sample_ratio.passed
    assert units.analyse(shares=(3, 2, 2)).checks.sample_ratio.passed is False
    silent = units.analyse().checks.sample_ratio
    assert (silent.passed, silent.p_value) == (None, None)
    assert "shares" in silent.unavailable
