from dataclasses import replace

import numpy as np
import pytest

from app.analysis.guardrails.rules import failed_checks, statuses
from app.experiments.schemas import LiveGuardrail
from benchmarks.bench_monitoring import clusters_until_paused
from mixwell.method.design.build import custom_library
from tests.mixwell.method.estimation.units import listed, simulate


def judged(analysis, **bounds):
    return [found.status for found in statuses([LiveGuardrail(metric="y", **bounds)], analysis, 1000)]


def test_a_bound_is_broken_only_once_the_whole_interval_is_past_it():
    analysis = simulate(1, clusters=900, kappa=0, spillover=0).analyse()  # effects of 1 and 2 on 10
    assert judged(analysis, at_most=1.5) == judged(analysis, at_most=15, percent=True) == ["holds", "broken"]
    assert judged(analysis, at_least=1.5) == ["broken", "holds"]
    assert judged(analysis, at_least=0, at_most=0.95) == ["unclear", "broken"]
    one, two = (statuses([LiveGuardrail(metric="y", at_most=0)] * n, analysis, None)[0] for n in (1, 2))
    assert two.interval[0] < one.interval[0] < one.estimate
    (absent, _) = statuses([LiveGuardrail(metric="typo", at_most=0)], analysis, None)
    assert (absent.status, absent.unavailable) == ("unclear", "The metric has no outcomes yet.")


@pytest.mark.parametrize(("control", "arm"), [(0, 0.3), (0.002, 0.3), (0, 1)])
def test_an_arm_that_crashes_where_control_hardly_does_breaks_a_percent_bound(control, arm):
    cluster = np.arange(2000) // 2
    crashes = np.random.default_rng(2).random(2000) < np.where(cluster % 2, arm, control)
    analysis = listed(cluster, cluster % 2, crashes).analyse()
    assert analysis.metrics["y"].effects[0].percent.interval is None
    assert judged(analysis, at_most=5, percent=True) == judged(analysis, at_most=0.1) == ["broken"]
    assert judged(analysis, at_least=-5, percent=True) == ["unclear"]
    assert judged(listed(cluster[:12], cluster[:12] % 2, crashes[:12]).analyse(), at_most=0.1) == ["unclear"]


def test_a_check_must_fail_by_more_than_one_look_asks():
    def with_split(control, arm):
        arms = np.repeat([0, 1], [control, arm])
        units = replace(listed(np.arange(len(arms)), arms, np.zeros(len(arms))), row=arms)
        return units.analyse(library=custom_library(np.eye(2)))

    barely = with_split(10_000, 10_530)
    assert (barely.checks.sample_ratio.passed, failed_checks(barely)) == (False, [])
    assert failed_checks(with_split(10_000, 10_800)) == failed_checks(with_split(90, 270)) == ["sample_ratio"]


def test_a_harmful_arm_is_caught_early_and_harmless_ones_run_on():
    library, sizes = custom_library(np.eye(3)), np.arange(1, 20)
    assert clusters_until_paused(library, sizes, 0.71, -5, 0) < 1500
    assert clusters_until_paused(library, sizes, 1.0, -5, 0) == np.inf


def test_a_guardrail_is_not_said_to_hold_where_spillover_or_missing_outcomes_could_hide_harm():
    units = simulate(3, clusters=6000, arms=2, kappa=8, spillover=-3)  # DM reads about 0.25, a rollout -2
    assert judged(units.analyse(), at_least=-0.5) == ["unclear"]
    units = simulate(3, clusters=900, arms=2, kappa=0)
    assert judged(units.analyse(), at_least=-0.5) == ["holds"]
    units.y[(units.arm == 1) & (units.y < 11)] = np.nan
    assert judged(units.analyse(), at_least=-0.5) == ["unclear"]
