import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixwell.method.decision.rule import ArmEffects, Estimate, Goal, Guardrail, Rule, decide

GUARDED = Rule(Goal("stalls", "lower", (Guardrail("bitrate", at_least=-1),)))


def arm(stalls, bitrate=0.0, se=0.1):
    return ArmEffects(Estimate(stalls, se, 1000), (Estimate(bitrate, se, 1000),))


def test_the_largest_gain_within_the_guardrails_wins():
    verdict = decide(GUARDED, {"fair": arm(-0.5), "good": arm(-1), "costly": arm(-2, -2), "bad": arm(1)})
    assert (verdict.outcome, verdict.winner, verdict.passed) == ("ship", "good", ("good", "fair"))
    assert [judged.status for judged in verdict.arms] == ["passed", "passed", "failed", "failed"]


@pytest.mark.parametrize(
    ("evidence", "outcome"),
    [
        ({"worse": arm(1), "costly": arm(-1, -2)}, "keep_control"),
        ({"worse": arm(1), "noisy": arm(-0.1)}, "not_enough_evidence"),
        ({"near the bound": arm(-1, -0.9)}, "not_enough_evidence"),
        ({"no error": ArmEffects(None, (Estimate(0, 0.1, 9),))}, "not_enough_evidence"),
        ({"no guardrail": ArmEffects(Estimate(-1, 0.1, 9), (None,))}, "not_enough_evidence"),
    ],
)
def test_without_a_winner_control_is_kept_only_if_every_arm_is_ruled_out(evidence, outcome):
    verdict = decide(GUARDED, evidence)
    assert (verdict.outcome, verdict.winner) == (outcome, None)


def test_a_gain_surely_below_the_minimum_keeps_control():
    evidence = {"slight": ArmEffects(Estimate(0.3, 0.1, 1000))}
    assert decide(Rule(Goal("sales", "higher")), evidence).outcome == "ship"
    assert decide(Rule(Goal("sales", "higher"), minimum_effect=0.6), evidence).outcome == "keep_control"


@pytest.mark.parametrize(("arms", "decisions", "quantile"), [(1, 1, 2.228), (5, 1, 3.169), (5, 5, 4.144)])
def test_the_level_is_split_over_arms_and_decisions(arms, decisions, quantile):
    # Student's t at 10 degrees of freedom, two-sided 5%, 1% and 0.2%, from the standard table.
    evidence = {str(index): ArmEffects(Estimate(0, 1, 10)) for index in range(arms)}
    interval = decide(Rule(Goal("sales", "higher")), evidence, decisions).arms[0].primary.interval
    assert interval == pytest.approx((-quantile, quantile), abs=5e-4)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(st.floats(-3, 3), st.floats(0.01, 2)), min_size=1, max_size=5), st.floats(0, 1))
def test_a_metric_and_its_negation_give_the_same_verdict(effects, minimum):
    def verdict(direction, sign):
        evidence = {
            str(i): ArmEffects(Estimate(sign * value, se, 30)) for i, (value, se) in enumerate(effects)
        }
        found = decide(Rule(Goal("y", direction), minimum_effect=minimum), evidence)
        return found.outcome, found.passed

    assert verdict("higher", 1) == verdict("lower", -1)
