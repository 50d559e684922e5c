from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.simulated_studies import GAIN, VARIANCE, SkewedTraffic, cells_of_units
from mixwell.data.memory import table_of_units
from mixwell.method.decision.adaptive.evidence import Evidence, boundary, log_e_value, pool_rounds
from mixwell.method.decision.adaptive.policy import AdaptiveRule, Memory, next_step, plain_clusters
from mixwell.method.decision.adaptive.simulate import simulate_study
from mixwell.method.decision.adaptive.sums import RoundLayout, sum_cells, sum_table
from mixwell.method.decision.forecast import forecast_adaptive
from mixwell.method.decision.power import Trial
from mixwell.method.decision.rule import Goal, Guardrail, Rule
from mixwell.method.metric import Metric, as_metric
from mixwell.method.runner import Inline
from mixwell.method.tuning.plan import Sizes

RULE, Y = AdaptiveRule(Rule(Goal("y", "higher")), GAIN), as_metric("y")
SHARES = np.array([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.5, 0.5, 0]])


def rounds_of_units(rng, clusters=900):
    """Unit rows of three cluster-uniform rounds. The mean rises by 10 a round, and arm 1 adds 1."""
    number = np.arange(clusters) % 3
    chosen = (rng.random(clusters)[:, None] > SHARES.cumsum(axis=1)[number][:, :-1]).sum(axis=1)
    cluster = np.arange(clusters).repeat(rng.integers(1, 9, clusters))
    x = rng.normal(5, 1, clusters)[cluster]
    y = 1000 + 10 * number[cluster] + (chosen[cluster] == 1) + 2 * x + rng.normal(size=len(cluster))
    columns = {"y": y, "x": x, "d": rng.uniform(1, 3, len(y)), "same": np.ones(len(y))}
    return cluster, chosen[cluster], number[cluster], columns


def evidence_of(metric, cluster, arm, number, columns, served=None):
    rows = (3 * number + arm)[np.unique(cluster, return_index=True)[1]]
    table = table_of_units("abc", cluster, arm if served is None else served, columns, rows, metrics=[metric])
    sums, centres = sum_table(table, [metric], RoundLayout(3, 3, False), Inline())
    return pool_rounds(sums, SHARES, centres)


@pytest.mark.parametrize("fields", [{}, {"over": "d"}, {"per": "cluster"}], ids=str)
def test_an_estimate_is_the_weighted_mean_of_its_differences_within_rounds(fields):
    cluster, arm, number, columns = units = rounds_of_units(np.random.default_rng(0))
    found = evidence_of(Metric("m", of="y", **fields), *units).metrics["m"]
    below = (
        columns["d"] if "over" in fields else 1 / np.bincount(cluster)[cluster] if fields else columns["same"]
    )
    for other, rounds in ((1, range(3)), (2, range(2))):
        totals = np.array(
            [
                [[v[(number == r) & (arm == m)].sum() for v in (columns["y"], below)] for m in (0, other)]
                for r in rounds
            ]
        )
        ratios, weights = totals[..., 0] / totals[..., 1], 1 / (1 / totals[..., 1]).sum(axis=1)
        assert found.estimate[other - 1] == pytest.approx(np.average(np.diff(ratios)[:, 0], weights=weights))
        assert found.baseline[other - 1] == pytest.approx(np.average(ratios[:, 0], weights=weights))


def test_errors_match_the_spread_of_estimates_under_drift_and_a_covariate_shrinks_them():
    errors = {}
    for covariates in ((), ("x", "same")):
        metric = Metric("m", of="y", covariates=covariates)
        found = [
            evidence_of(metric, *rounds_of_units(np.random.default_rng(seed))).metrics["m"]
            for seed in range(60)
        ]
        z = np.array([(each.estimate - [1, 0]) / each.se for each in found])
        assert abs(z.mean()) < 0.3
        assert 0.75 < z.std() < 1.15
        errors[covariates] = np.mean([each.se for each in found])
    assert errors["x", "same"] < 0.35 * errors[()]


def test_a_cluster_that_two_rounds_served_counts_whole_under_its_first():
    cluster, arm, *rest = rounds_of_units(np.random.default_rng(0))
    later = np.append(False, np.diff(cluster) == 0)
    whole, split = (evidence_of(Y, cluster, arm, *rest, served) for served in (arm, np.where(later, 2, arm)))
    assert split.metrics["y"].estimate == pytest.approx(whole.metrics["y"].estimate)
    assert split.counts.cluster_size == pytest.approx(whole.counts.cluster_size)


@pytest.mark.parametrize(("z", "information"), [(0, 0.5), (-2, 3), (3.2, 10), (4, 300)])
def test_the_e_value_is_an_averaged_likelihood_ratio(z, information):
    prior = stats.truncnorm(-2, np.inf, 1, 0.5)

    def ratio(effect):
        return np.exp(effect * z * information**0.5 - effect**2 * information / 2) * prior.pdf(effect)

    expected = integrate.quad(ratio, 0, 6, points=[0.2, 1])[0]
    assert log_e_value(np.array(z), np.array(information)) == pytest.approx(np.log(expected), abs=1e-6)
    for level in (0.25, 1e-6):
        at = boundary(np.array(information), level)
        assert log_e_value(at, np.array(information)) == pytest.approx(-np.log(level), abs=1e-5)


def test_the_boundary_is_seldom_crossed_however_often_it_is_looked_at():
    information = np.arange(1, 501) / 5
    z = np.random.default_rng(0).normal(size=(4000, 500)).cumsum(axis=1) / np.sqrt(5 * information)
    assert 0.02 < (z > boundary(information, 0.05)).any(axis=1).mean() < 0.05


def study(seed, effects, bias=0, rule=RULE, metrics=(Y,), **fields):
    effects = np.array(effects, dtype=float)
    traffic = SkewedTraffic(effects, np.zeros(len(effects)) + bias, **fields)
    return simulate_study(rule, metrics, len(effects), traffic, np.random.default_rng(seed), lag=50)


def test_a_clear_winner_is_found_on_a_part_of_the_plain_tests_traffic_though_mixing_hides_it():
    studies = [study(seed, [0, 0, 0, 2, 0, 0], [0, 3, 3, -4, 0, 0]) for seed in range(10)]
    assert [each.last.winner for each in studies] == [2] * 10
    assert np.mean([each.clusters for each in studies]) < 0.5 * plain_clusters(VARIANCE / GAIN**2, 6, 0.05)
    assert sum(studies[0].last.memory.levels) == pytest.approx(0.025)


def test_screening_never_ends_a_study_and_harmful_arms_are_given_up():
    for seed in range(5):
        last = study(seed, [0, -3, -3]).last
        assert (last.outcome, last.memory.use_mixed) == ("keep_control", False)
        assert last.memory.rounds > 1


def test_the_best_arm_within_the_guardrails_wins():
    rule = AdaptiveRule(Rule(Goal("y", "higher", (Guardrail("guarded", at_least=-0.2),))), GAIN)
    for seed in range(5):
        found = study(
            seed, [0, 5, 2], rule=rule, metrics=(Y, as_metric("guarded")), guarded=np.array([0, -2, 0])
        )
        assert found.last.winner == 1


def test_a_limit_on_clusters_holds():
    found = study(0, [0, 0.5, 0], rule=replace(RULE, most_clusters=400))
    assert (found.clusters, found.last.outcome) == (450, "not_enough_evidence")


def test_lost_clusters_end_the_study_with_no_claim():
    rng = np.random.default_rng(0)
    arm = (rng.random(4000) < 0.42).astype(int)
    cells = replace(cells_of_units(np.arange(4000), arm, {"y": rng.normal(arm)}), row=arm)
    evidence = pool_rounds(sum_cells(cells, [Y], RoundLayout(2, 1, False), {}), np.array([[0.5, 0.5]]), {})
    step = next_step(RULE, Memory(), evidence)
    assert (step.ending, step.outcome, step.winner) == ("sample_ratio", "no_claim", None)


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_the_first_round_goes_on_while_outcomes_are_constant_or_missing(value):
    arm = np.arange(600) % 3
    cells = replace(
        cells_of_units(np.arange(600) // 3, arm, {"y": np.full(600, value)}), row=np.zeros(200, int)
    )
    evidence = pool_rounds(sum_cells(cells, [Y], RoundLayout(3, 1, True), {}), np.full((1, 3), 1 / 3), {})
    step = next_step(replace(RULE, percent=True), Memory(), Evidence.from_json(evidence.to_json()))
    assert (step.shares, step.ending, step.clusters) == (None, None, 100)


def test_a_forecast_of_a_huge_study_is_scaled_up_from_a_small_one():
    found = forecast_adaptive(Trial(2, 1, 0, Sizes.of([1])), 1e-4, 0)
    plain = 4 * (1.96 + 0.8416) ** 2 * 1e8
    assert 0.5 < found.expected / plain < 1
    assert found.most / plain == pytest.approx(1.5, rel=0.1)
