from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench_tuning_pilot import choices, coverage, simulate, two_arms
from benchmarks.reproduce import setting
from mixwell.errors import Invalid
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.runner import Inline
from mixwell.method.tuning.closed_form import ClosedForm
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.pilot import fit_pilot
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Candidate, SearchOptions, TuningProblem
from mixwell.method.tuning.tune import tune

TRUTH = setting(0.3, 0.1)


def piloted(truth, clusters, seed=0, rho_t=(0.1, 0.5, 0.9), slopes=FULL):
    library = build_library(DesignSpec(truth.weights, rho_t))
    return fit_pilot(simulate(truth, library, clusters, np.random.default_rng(seed)), "y", slopes, Inline())


def tuned(truth, pilot, **options):
    problem = replace(truth, model=pilot.model, slopes=pilot.fitted.slopes)
    return tune(problem, SearchOptions(**{"method": "closed_form"} | options), Inline(), pilot)


def test_corrected_intervals_cover_where_dm_does_not():
    plain, corrected = coverage(setting(0.8, 0.1), 100)["dm"]
    assert plain < 0.7
    assert corrected >= 0.92


def test_safe_states_its_true_error_where_weak_spillover_fools_best():
    found = choices(two_arms(0.1), 1000, ("dm", "lm"), 60)
    assert found["best"][1] > 1.2
    assert found["safe"][0] < 1.05
    assert found["safe"][1] < 1.1


def test_the_advice_is_for_safe_and_its_saving_counts_the_pilot():
    truth = replace(setting(0.5, 0), plan=TrafficPlan(300, Sizes.of([10])))
    tuning = tuned(truth, piloted(truth, 1500), estimators=("dm",), resamples=0)
    safe, uniform = tuning.safe, tuning.cluster_uniform
    assert safe.rmse < safe.rmse_with_pilot_error == min(p.rmse_with_pilot_error for p in tuning.curve)
    assert safe.rho_t > tuning.best.rho_t
    assert f"(rho_t {safe.rho_t:g})" in tuning.advice.text
    assert uniform.clusters_needed == pytest.approx(
        300 * (uniform.loss / safe.loss_with_pilot_error) ** 2, abs=1
    )
    assert uniform.traffic_saved == pytest.approx(1 - 1800 / uniform.clusters_needed, rel=0.01)
    assert uniform.traffic_saved < 0 < uniform.main_run_saved
    assert "saves no traffic in all" in tuning.advice.text


def test_groups_that_a_pilot_never_mixed_are_kept_apart():
    model, groups = Model(np.tile([0, 0.02, 5, 5.02], (4, 1)), 0.5, 0.5), (0, 0, 1, 1)
    truth = TuningProblem(tuple("abcd"), model, TrafficPlan(500, Sizes.of([10])), (1,) * 4, library="ideal")
    library = build_library(DesignSpec(truth.weights, (1,), groups, 0.4))
    pilot = fit_pilot(simulate(truth, library, 3000, np.random.default_rng(0)), "y", FULL, Inline())
    tuning = tuned(truth, pilot, resamples=0)
    assert {point.rho_t for point in tuning.curve} == {1}
    assert tuning.safe.rho_within < 1
    assert "'a', 'b'; 'c', 'd'" in tuning.notices[0].message


def test_the_band_and_the_correction_match_the_spread_over_fresh_pilots():
    pilots, form = (
        [piloted(TRUTH, 400, seed) for seed in range(200)],
        ClosedForm(TRUTH.ideal(Candidate(0)), TRUTH.plan),
    )
    errors = [form.errors(pilot.model) for pilot in pilots]
    low, high = np.quantile([one.rmse.mean() for one in errors], [0.05, 0.95])
    curves = [tuned(TRUTH, pilot, rho_t=(0,), resamples=100).curve for pilot in pilots[:8]]
    assert np.mean([np.ptp(dm.band) for dm, _, _ in curves]) == pytest.approx(high - low, rel=0.25)
    assert all(dm.rmse_with_pilot_error > corrected.rmse_with_pilot_error for dm, _, corrected in curves)
    added = np.mean([corrected.sd**2 - dm.sd**2 for dm, _, corrected in curves])
    assert added == pytest.approx(np.var([one.bias for one in errors], axis=0).mean(), rel=0.25)


def test_wins_add_up_and_a_larger_pilot_is_more_certain():
    small, large = (
        tuned(TRUTH, piloted(TRUTH, clusters), estimators=("dm",), resamples=60) for clusters in (60, 8000)
    )
    for tuning in (small, large):
        assert sum(point.win_share for point in tuning.curve) == pytest.approx(1)
        assert tuning.best.band[0] <= tuning.best.loss <= tuning.best.band[1]
    assert small.stability.mean_regret > large.stability.mean_regret
    assert large.stability.near_best_share > 0.9


def test_replay_and_the_closed_form_agree_on_the_corrected_estimator():
    pilot, asked = piloted(TRUTH, 400), {"rho_t": (0.2,), "estimators": ("dm_corrected",), "resamples": 0}
    exact, replay = (
        tuned(TRUTH, pilot, **asked),
        tuned(TRUTH, pilot, **asked, method="replay", replications=3000),
    )
    assert replay.best.rmse == pytest.approx(exact.best.rmse, rel=0.03)
    assert replay.best.mean_se == pytest.approx(exact.best.mean_se, rel=0.03)
    assert replay.best.coverage == pytest.approx(0.95, abs=0.015)


def test_a_cluster_uniform_pilot_is_told_what_pilot_would_do():
    with pytest.raises(Invalid, match=r"cluster-uniform.*rho_t"):
        piloted(TRUTH, 100, rho_t=(1,))


@pytest.mark.parametrize("sharing", ["per_arm", "shared", "shrunk"])
def test_thirty_one_arms_are_tuned_from_a_modest_pilot_with_fewer_slopes(sharing):
    high = np.arange(31) % 2
    model, plan = Model(np.tile(0.5 * high, (31, 1)), 0.9, 0.1), TrafficPlan(50_000, Sizes.of([10]))
    truth = TuningProblem(tuple(map(str, range(31))), model, plan, (1,) * 31, tuple(high), library="ideal")
    if sharing == "per_arm":
        assert [notice.code for notice in piloted(truth, 150).notices] == ["slopes_shared"]
    tuning = tuned(truth, piloted(truth, 1500, slopes=Slopes(high[:, None] * 1.0, sharing)), resamples=20)
    errors = ClosedForm(truth.ideal(tuning.best.candidate), plan)
    errors = (
        replace(truth, slopes=Slopes(high[:, None] * 1.0, sharing)).lm(errors)
        if tuning.best.estimator == "lm"
        else errors
    ).errors(model)
    assert errors.rmse.mean() < 0.85 * tuning.cluster_uniform.loss
