from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench_tuning_closed_form import CASES, disagreement
from benchmarks.bench_tuning_published import best_ratio, differences
from benchmarks.reproduce import main as reproduce
from benchmarks.reproduce import published, replayed, setting
from mixwell.method.runner import Inline
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Candidate, SearchOptions, TuningProblem
from mixwell.method.tuning.replay import ReplayTask, replay
from mixwell.method.tuning.tune import tune


def on_unit_rows(model, sizes, concentration, rng):
    """One experiment with nothing shared with replay: each estimator's errors, and its HC1 errors."""
    clusters = len(sizes)
    cluster, vectors = np.repeat(np.arange(clusters), sizes), rng.dirichlet(concentration, clusters)
    arm = (rng.random(len(cluster))[:, None] > vectors.cumsum(axis=1)[cluster, :2]).sum(axis=1)
    dummies, member = np.eye(3)[arm], np.eye(clusters)[cluster]
    shares = (member.T @ dummies / sizes[:, None])[cluster, 1:]
    y = model.beta[arm] + (model.delta[arm] * shares).sum(axis=1)
    y += rng.normal(0, model.tau2**0.5, clusters)[cluster] + rng.normal(0, model.sigma2**0.5, len(y))
    dm = np.array([[-1, 1, 0], [-1, 0, 1]])
    lm = np.hstack([dm, [[0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1]]])
    slopes = (dummies[:, :, None] * shares[:, None]).reshape(-1, 6)
    found = []
    for x, contrast in ((dummies, dm), (np.hstack([dummies, slopes]), lm)):
        solver = np.linalg.solve(x.T @ x, x.T)
        scores = (contrast @ solver * (y - x @ (solver @ y))) @ member
        factor = clusters / (clusters - 1) * (len(y) - 1) / (len(y) - x.shape[1])
        found.append((contrast @ solver @ y - model.effects, np.sqrt(factor * (scores**2).sum(axis=1))))
    return found


def test_replay_agrees_with_a_simulation_on_unit_rows():
    model = Model.stated([5, 7.5, 2.5], [[0.5, -0.5], [1, -1], [2.5, -2.5]], 1, 0.4)
    sizes, rng = np.array([1, 3, 5, 15] * 15), np.random.default_rng(0)
    runs = np.array([on_unit_rows(model, sizes, np.array([0.5, 0.25, 0.25]), rng) for _ in range(3000)])
    problem = replace(setting(0, 0), model=model, plan=TrafficPlan(60, Sizes.of(sizes)), weights=(2, 1, 1))
    for point, (errors, se) in zip(replayed(problem, [0.5], 8000), runs.transpose(1, 2, 0, 3), strict=True):
        assert point.rmse == pytest.approx(np.sqrt((errors**2).mean(axis=0)).mean(), rel=0.04)
        assert point.sd == pytest.approx(errors.std(axis=0).mean(), rel=0.04)
        assert point.abs_bias == pytest.approx(np.abs(errors.mean(axis=0)).mean(), abs=0.025)
        assert point.mean_se == pytest.approx(se.mean(), rel=0.02)
        assert point.coverage == pytest.approx((np.abs(errors) < 2.001 * se).mean(), abs=0.025)


def test_replay_meets_the_published_table():
    rmse, coverage = differences(published("simulations")[::7])
    assert np.abs(rmse).max() <= 0.09
    assert abs(rmse.mean()) <= 0.015
    assert np.abs(coverage).max() <= 0.05


@pytest.mark.parametrize("row", published("best_designs")[2::5], ids=lambda row: f"c={row['c']}")
def test_the_chosen_design_is_as_good_as_the_published_best(row):
    assert best_ratio(row) <= 1.06


def test_reproduce_prints_both_tables_and_draws_the_curves(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(
        "sys.argv", ["reproduce", "--replications", "5", "--output", str(tmp_path / "c.html")]
    )
    reproduce()
    lines = capsys.readouterr().out.splitlines()
    assert sum(" dm " in line for line in lines) == 60 + 20
    assert any("(3.395)" in line for line in lines)
    assert "dm, published" in (tmp_path / "c.html").read_text()


@pytest.mark.parametrize(("case", "estimator"), [(0, "dm"), (0, "lm"), (1, "dm")])
def test_the_closed_form_agrees_with_replay_where_auto_first_picks_it(case, estimator):
    assert np.abs(disagreement(CASES[case], estimator, 6000)[1]).max() <= {"dm": 0.03, "lm": 0.05}[estimator]


def test_the_split_into_chunks_changes_nothing():
    def tally(replications):
        return replay(setting(0.3, 0.1), True, ReplayTask(Candidate(0.5), replications, np.zeros(2), None))

    whole, parts = tally(range(600)), tally(range(250)) + tally(range(250, 600))
    assert parts.tallies["lm"].products == pytest.approx(whole.tallies["lm"].products, rel=1e-12)


def test_common_random_numbers_make_differences_steadier_than_separate_seeds_do():
    problem = replace(setting(0.3, 0), library="finite")
    sds = np.array([[p.sd for p in replayed(problem, [0.7, 0.8], 100, seed)[::2]] for seed in range(20)])
    assert np.std(sds[:, 1] - sds[:, 0]) < 0.5 * np.sqrt(sds.var(axis=0).sum())


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    points = [replayed(setting(0.3, 0.1), [0.5], 100, seed) for seed in range(60)]
    for same in zip(*points, strict=True):
        assert np.mean([p.mc_error for p in same]) == pytest.approx(np.std([p.rmse for p in same]), rel=0.3)


def test_draws_with_an_empty_arm_are_counted_and_redrawn():
    problem = TuningProblem(("a", "b"), Model(np.zeros((2, 2)), 0, 1), TrafficPlan(3, Sizes.of([40])), (1, 1))
    options = SearchOptions(
        rho_t=(0, 1), search=False, method="replay", replications=4000, estimators=("dm",)
    )
    tuning = tune(problem, options, Inline())
    mixed, uniform = tuning.curve
    assert uniform.valid_rate == pytest.approx(1 - 2 / 8, abs=0.02)
    assert uniform.sd == pytest.approx(np.sqrt(1 + 1 / 2), rel=0.04)  # always one cluster against two
    assert (uniform.eligible, uniform.coverage, tuning.best) == (False, None, mixed)
    assert "no units" in uniform.reason


def test_lm_falls_back_where_it_is_not_identified():
    problem = replace(setting(0.1, 0), plan=TrafficPlan(2, Sizes.of([200])))
    dm, lm = replayed(problem, [0], 200)
    assert (dm.fallback_rate, lm.fallback_rate) == (0, 1)
    assert lm.sd == pytest.approx(dm.sd)
