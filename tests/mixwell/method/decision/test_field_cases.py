"""Simulated experiments on which an arm looks better than it is. Every draw is seeded."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench_decisions import CASES, adaptive, ships
from mixwell.method.decision.rule import apply_rule

DRIVES_AWAY, HURTS_LATER, ZERO_INFLATED, RARE, FEWER_BUYERS, *_ = CASES


def verdict(rule, analysis):
    return apply_rule(rule, analysis, "dm")[0].verdict


def test_an_arm_that_drives_viewers_away_gets_no_claim_unless_the_rule_accepts_that():
    analysis = DRIVES_AWAY.analysis(np.random.default_rng(0))
    found = verdict(DRIVES_AWAY.rule, analysis)
    assert (found.outcome, found.arms[0].withheld) == ("no_claim", "cluster_size")
    assert found.arms[0].percent.estimate < -15
    assert verdict(replace(DRIVES_AWAY.rule, accept_size_change=True), analysis).outcome == "ship"


def test_an_arm_that_hurts_later_passes_only_on_unfinished_sessions():
    case = replace(HURTS_LATER, sessions=20_000)  # enough for the harm to be many errors from 0
    early, settled = (case.analysis(np.random.default_rng(0), settle) for settle in (False, True))
    assert [verdict(case.rule, found).outcome for found in (early, settled)] == ["ship", "keep_control"]


@pytest.mark.parametrize("case", [ZERO_INFLATED, RARE], ids=lambda case: case.name)
def test_a_small_arm_that_misses_the_rare_bad_sessions_is_not_shipped(case):
    guarded, unguarded = np.mean(
        [ships(case, case.analysis(np.random.default_rng(r))) for r in range(40)], axis=0
    )
    assert guarded <= 0.025 < 0.09 < unguarded


def test_fewer_buyers_who_spend_more_get_no_claim_and_lose_with_missing_as_zero():
    rng = np.random.default_rng(0)
    found = verdict(FEWER_BUYERS.rule, FEWER_BUYERS.analysis(rng))
    assert (found.outcome, found.arms[0].withheld) == ("no_claim", "missing_outcomes")
    as_zero = replace(FEWER_BUYERS, outcomes=lambda *args: np.nan_to_num(FEWER_BUYERS.outcomes(*args)))
    assert verdict(as_zero.rule, as_zero.analysis(rng)).outcome == "keep_control"


@pytest.mark.parametrize("case", [DRIVES_AWAY, FEWER_BUYERS], ids=lambda case: case.name)
def test_an_adaptive_study_ships_neither(case):
    assert adaptive(case, 5) == 0
