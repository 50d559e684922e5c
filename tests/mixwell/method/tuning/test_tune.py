from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from benchmarks.bench_tuning_groups import rescored, rivals, video_problem
from benchmarks.reproduce import setting
from mixwell.errors import Invalid, TooLarge
from mixwell.method.estimation.slopes import Slopes
from mixwell.method.runner import Inline
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors
from mixwell.method.tuning.effort import plan_effort
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Candidate, Objective, SearchOptions
from mixwell.method.tuning.tune import tune

EXACT = SearchOptions(method="closed_form")


def tuned(problem, **options):
    return tune(problem, replace(EXACT, **options), Inline())


@pytest.mark.parametrize("grid", [None, (0.9, 0.95), (0.0, 0.05, 0.1), (0.001, 0.99)])
def test_the_search_finds_the_minimum_from_any_grid(grid):
    problem = setting(0.3, 0.1)

    def rmse(rho_t):
        return ClosedForm(problem.ideal(Candidate(rho_t)), problem.plan).errors(problem.model).rmse.mean()

    least, tuning = minimize_scalar(rmse, bounds=(0, 1)), tuned(problem, rho_t=grid)
    assert tuning.best.rmse == pytest.approx(least.fun, rel=0.001)
    assert tuning.best.rmse == min(point.rmse for point in tuning.curve)
    assert set(grid or ()) <= {point.rho_t for point in tuning.curve}


def test_a_grid_can_be_held_and_is_still_compared_with_cluster_uniform():
    tuning = tuned(setting(0.1, 1), rho_t=(0.2, 0.4), search=False)
    assert {point.rho_t for point in tuning.curve} == {0.2, 0.4}
    assert tuning.cluster_uniform.traffic_saved < 0
    assert "not among the candidates" in tuning.advice.text


@pytest.mark.parametrize(
    ("rho_u", "c", "design", "screening"),
    [
        (0.3, 0, "unit_randomized", False),
        (0.3, 0.1, "between", True),
        (0.8, 0.1, "unit_randomized", True),
        (0, 1, "cluster_uniform", False),
        (0, 0, "cluster_uniform", False),
    ],
)
def test_advice_names_the_design_and_warns_of_bias(rho_u, c, design, screening):
    advice = tuned(setting(rho_u, c)).advice
    assert (advice.design, advice.screening_only) == (design, screening)
    assert ("validate before you claim" in advice.text) == screening


def test_safe_mixes_only_for_a_gain_of_three_percent():
    small, large = (tuned(setting(0.3, c)) for c in (0.5, 0.1))
    assert 0.97 < small.best.loss / small.cluster_uniform.loss < 1
    assert (small.safe.rho_t, small.safe.estimator, small.advice.design) == (1, "dm", "cluster_uniform")
    assert large.safe == large.best


def test_the_bias_that_is_tolerated_can_be_stated():
    assert not tuned(setting(0.3, 0.1), max_bias_ratio=2).advice.screening_only


def test_cluster_uniform_matches_the_choice_with_the_traffic_reported():
    problem = setting(0.5, 0.1)
    tuning = tuned(problem)
    needed = tuning.cluster_uniform.clusters_needed
    larger = tuned(replace(problem, plan=replace(problem.plan, clusters=needed)), rho_t=(1,))
    assert larger.best.rmse == pytest.approx(tuning.best.rmse, rel=0.005)
    assert tuning.cluster_uniform.traffic_saved == pytest.approx(1 - 100 / needed, abs=0.005)


def test_objectives_match_their_definitions_on_simulated_errors():
    errors = PredictedErrors(np.array([0.5, -1, 0]), np.array([[2, 1, 1], [1, 3, 0.5], [1, 0.5, 1.5]]))
    draws = np.random.default_rng(0).multivariate_normal(errors.bias, errors.covariance, 100_000)
    arms = np.column_stack([np.zeros(len(draws)), draws])
    rmse = {(m, n): np.sqrt(np.mean((arms[:, m] - arms[:, n]) ** 2)) for m in range(4) for n in range(m)}
    own = [rmse[m, 0] for m in (1, 2, 3)]
    expected = {
        Objective(): np.mean(own),
        Objective("weighted", (3, 1, 0)): 0.75 * own[0] + 0.25 * own[1],
        Objective("worst"): max(own),
        Objective("pairs"): np.mean(list(rmse.values())),
    }
    for objective, loss in expected.items():
        assert objective.loss(errors) == pytest.approx(loss, rel=0.01)


def test_the_objective_decides_the_design():
    def choice(objective):
        return tuned(replace(setting(0.3, 0.1), objective=objective)).best.rho_t

    # "high" has the smaller bias, so it bears more mixing.
    assert choice(Objective("weighted", (1, 0))) < choice(Objective()) < choice(Objective("worst"))


def test_sensitivity_is_what_retuning_on_the_changed_model_gives():
    tuning = tuned(setting(0.3, 0.1))
    doubled = next(s for s in tuning.sensitivity if (s.change, s.factor) == ("slopes", 2))
    again = tuned(setting(0.3, 0.2), rho_t=tuple(point.rho_t for point in tuning.curve), search=False)
    kept = next(p for p in again.curve if (p.rho_t, p.estimator) == (tuning.best.rho_t, "dm"))
    assert (doubled.rho_t, doubled.best_loss) == pytest.approx((again.best.rho_t, again.best.loss))
    assert doubled.regret == pytest.approx(kept.loss / again.best.loss)


def test_a_grouped_design_beats_every_dirichlet_one_and_says_what_that_rests_on():
    problem = video_problem(0.3, 20_000)
    grouped, plain = rivals(problem)
    assert grouped.rmse <= 0.6 * plain.rmse
    tuning = tuned(replace(problem, library="ideal"))
    assert (tuning.best.rho_t, tuning.best.rho_within, tuning.advice.design) == (1, 0, "grouped")
    assert "Slopes differ inside each group" in tuning.advice.text


def test_replay_confirms_the_grouped_design_at_a_smaller_size():
    problem = video_problem(0.3, 1500)
    grouped, plain = (rescored(problem, point, "replay", 300) for point in rivals(problem))
    assert grouped.rmse <= 0.6 * plain.rmse


def test_finite_libraries_have_nearly_the_errors_of_ideal_draws():
    ideal = replace(video_problem(0.1, 20_000), weights=(3, *[1] * 10))
    curves = (tuned(replace(ideal, library=kind), search=False).curve for kind in ("finite", "ideal"))
    for finite, exact in zip(*curves, strict=True):
        assert finite.rmse == pytest.approx(exact.rmse, rel=0.01 if finite.estimator == "dm" else 0.1)


def test_too_few_clusters_for_the_grid_widen_it_or_are_refused():
    few = replace(setting(0.1, 0.1), plan=TrafficPlan(5, Sizes.of([30])))
    assert tune(few, SearchOptions(rho_t=(0.99, 1), replications=200), Inline()).best.valid_rate >= 0.99
    with pytest.raises(Invalid, match="Plan more clusters"):
        tune(replace(few, plan=TrafficPlan(2, Sizes.of([1]))), SearchOptions(replications=50), Inline())


def test_progress_rises():
    seen = []
    tune(setting(0.3, 0.1), SearchOptions(replications=50), Inline(seen.append))
    assert seen == sorted(seen)
    assert len(set(seen)) > 10
    assert seen[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("clusters", "method", "estimators"),
    [(30, "replay", ("dm", "lm")), (3000, "closed_form", ("dm",)), (43_000_000, "closed_form", ("dm", "lm"))],
)
def test_auto_picks_a_method_and_says_when_it_leaves_lm_out(clusters, method, estimators):
    effort = plan_effort(
        video_problem(0.3, clusters),
        SearchOptions(search=False, rho_t=(0.5,) if clusters < 99 else None),
        False,
    )
    assert (effort.method, effort.estimators) == (method, estimators)
    assert [notice.code for notice in effort.notices] == ["lm_left_out"] * ("lm" not in estimators)


@pytest.mark.parametrize(
    ("asked", "compared"),
    [
        (SearchOptions(estimators=("dm", "lm")), ("dm",)),
        (SearchOptions(estimators=("lm",)), ("lm",)),
        (SearchOptions(method="replay"), ("dm", "lm")),
    ],
)
def test_a_slow_lm_is_replayed_only_when_insisted_on(asked, compared):
    assert plan_effort(video_problem(0.3, 3000), asked, False).estimators == compared


def test_a_closed_form_forced_on_few_clusters_carries_a_notice():
    tuning = tuned(replace(setting(0.3, 0.1), plan=TrafficPlan(20, Sizes.of([50]))))
    assert [notice.code for notice in tuning.notices] == ["closed_form_optimistic"]


def test_slopes_that_cannot_fit_the_model_have_the_bias_that_replay_finds():
    for slopes in (Slopes(np.array([[0.0], [1], [0]])), Slopes(sharing="shared")):
        problem = replace(setting(0.1, 1), slopes=slopes, plan=TrafficPlan(300, Sizes.of([10])))
        options = SearchOptions(rho_t=(0.4,), estimators=("lm",), replications=500)
        replay, exact = (tune(problem, replace(options, method=m), Inline()) for m in ("auto", "closed_form"))
        assert replay.method == "replay"
        assert exact.best.abs_bias > 0.2
        assert exact.best.abs_bias == pytest.approx(replay.best.abs_bias, abs=0.02)


def test_the_closed_form_of_shared_slopes_agrees_with_replay():
    problem = replace(setting(0.3, 0), slopes=Slopes(sharing="shared"), plan=TrafficPlan(120, Sizes.of([10])))
    asked = {"rho_t": (0.3,), "estimators": ("lm",), "replications": 3000}
    exact, replay = (tuned(problem, **asked, method=method).best for method in ("closed_form", "replay"))
    assert exact.sd == pytest.approx(replay.sd, rel=0.05)


def test_the_cheaper_request_in_a_refusal_is_accepted():
    problem, options = video_problem(0.3, 20_000), SearchOptions(method="replay", replications=100_000)
    with pytest.raises(TooLarge, match="closed_form") as refusal:
        plan_effort(problem, options, False, 3600)
    fewer = int(refusal.value.message.split("replications=")[1].split(",")[0])
    assert plan_effort(problem, replace(options, replications=fewer), False, 3600).seconds <= 3600
