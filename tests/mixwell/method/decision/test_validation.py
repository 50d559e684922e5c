import numpy as np
import pytest

from mixwell.data.memory import table_of_units
from mixwell.errors import Invalid
from mixwell.method.decision.power import Trial
from mixwell.method.decision.rule import Goal, Guardrail, Rule, apply_rule
from mixwell.method.decision.validation import MainRunSummary, needs
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline
from mixwell.method.tuning.plan import Sizes

RULE = Rule(Goal("gain", "higher", (Guardrail("speed", at_least=-5, percent=True),)))


def screen(segment=None):
    """`big` helps on televisions, `small` on phones, and `slow` everywhere at a cost of 10% of speed."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(2000), 4)
    arm, phone = rng.integers(4, size=len(cluster)), cluster % 4 == 0
    gain = np.select([arm == 1, arm == 2, arm == 3], [np.where(phone, -1, 1), np.where(phone, 1, -1), 2])
    outcomes = {"gain": rng.normal(gain), "speed": rng.normal(200 - 20 * (arm == 3), 30)}
    devices = {"device": ["phone" if index % 4 == 0 else "tv" for index in range(2000)]}
    table = table_of_units(["control", "big", "small", "slow"], cluster, arm, outcomes, segments=devices)
    analysis = analyse(table, EstimationOptions(segment=segment), runner=Inline())
    return MainRunSummary.of(apply_rule(RULE, analysis, "dm"), analysis)


def test_each_segment_has_its_own_winner_and_a_share_of_the_level():
    whole, split = screen(), screen("device")
    winners = {scope.value: scope.verdict.winner for scope in split.scopes}
    assert winners == {None: "big", "phone": "small", "tv": "big"}
    assert (whole.finalists, split.finalists) == (("big",), ("big", "small"))
    alone, shared = (np.ptp(found.scopes[0].verdict.arms[0].primary.interval) for found in (whole, split))
    assert shared / alone == pytest.approx(2.773 / 2.394, rel=2e-3)  # normal quantiles for 5% / 9 and 5% / 3


def test_a_validation_is_sized_for_the_gain_and_for_the_guardrail():
    gain, speed = needs(RULE, screen(), ["big"], power=0.9, effect=0.1)
    assert gain.clusters > Trial(2, 1, 0, Sizes.of([4])).clusters(0.1, 0.9).clusters
    assert (speed.metric, speed.effect) == ("speed", pytest.approx(6.7, abs=2))  # two thirds of 5% of 200


def test_a_small_segment_needs_more_clusters_in_all():
    found = needs(RULE, screen("device"), ["big", "small"], power=0.8, effect=0.1)
    clusters = {need.segment: need.clusters for need in found if need.metric == "gain"}
    assert clusters["phone"] == 4 * clusters[None]


def test_an_arm_with_no_gain_needs_a_stated_effect():
    with pytest.raises(Invalid, match="Give effect"):
        needs(RULE, screen(), ["small"], power=0.8)
