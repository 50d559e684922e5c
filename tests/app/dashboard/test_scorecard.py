"""What the scorecard and the top of a page may claim, on simulated sessions with a known truth."""

from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import mixwell
from app.analysis.analyses.schemas import ANALYSIS
from app.analysis.guardrails.rules import statuses
from app.base.db.columns import now
from app.dashboard import standing
from app.dashboard.scorecard import Scorecard
from app.dashboard.terms import Vocabulary
from app.experiments.schemas import LiveGuardrail

TERMS = Vocabulary("session", "video")
RUNNING = SimpleNamespace(phase=None, status="running")
STALLS = {"name": "stalls", "of": "stalls", "direction": "lower"}


def analyse(
    own, others=(0, 0, 0), mixing=0.0, sizes=(6, 6, 6), missing=(0, 0, 0), clusters=900, bitrate=(0, 0, 0)
):
    """`own` is each arm's effect on its own video, and `others` that on its session once all have it."""
    rng = np.random.default_rng(0)
    main = rng.integers(3, size=clusters)
    session = np.repeat(np.arange(clusters), np.array(sizes)[main])
    arm = np.where(rng.random(len(session)) < mixing, rng.integers(3, size=len(session)), main[session])
    spillover = np.bincount(session, np.array(others)[arm]) / np.bincount(session)
    stalls = (
        5
        + np.array(own)[arm]
        + (spillover + rng.normal(0, 0.3, clusters))[session]
        + rng.normal(size=len(arm))
    )
    stalls[rng.random(len(arm)) < np.array(missing)[arm]] = np.nan
    rows = {"session": session, "arm": np.array(["control", "a", "b"])[arm], "stalls": stalls}
    rows["bitrate"] = 4 + np.array(bitrate)[arm] + rng.normal(0, 0.3, len(arm))
    report = mixwell.analyze(
        pa.table(rows), cluster="session", metrics=["bitrate", STALLS], always_valid={"planned_clusters": 900}
    )
    return ANALYSIS.validate_python(report.to_dict())


def read(analysis, guardrails=(), order=("stalls",)):
    watched = statuses([LiveGuardrail(**guardrail) for guardrail in guardrails], analysis, 900)
    card = Scorecard(analysis, TERMS, order, always_valid=True, guardrails=watched)
    top = standing.of_experiment(RUNNING, card, standing.Pace(analysis.clusters, 5000, None), TERMS)
    return card, {score.arm: score.verdict for score in card.metrics[0].scores}, top


def test_the_primary_metric_is_on_top_and_its_direction_tells_good_from_bad():
    card, verdicts, top = read(analyse((0, -0.5, 0.5), bitrate=(0, 0, 0.5)))
    assert [metric.name for metric in card.metrics] == ["stalls", "bitrate"]
    assert verdicts == {"a": "better", "b": "worse"}
    assert [score.verdict for score in card.metrics[1].scores] == ["unclear", "higher"]
    assert (top.headline, top.next) == ("a leads on stalls", "Stop the experiment, and ship a.")
    assert float(top.facts[0].value.replace("−", "-").removesuffix("%")) == pytest.approx(-10, abs=2.5)


def test_with_no_primary_metric_nothing_is_advised():
    assert "choose the primary metric" in read(analyse((0, -0.5, 0.5)), order=())[2].next


def test_an_arm_that_takes_from_its_neighbours_does_not_lead():
    card, verdicts, top = read(analyse((0, -1.5, -0.5), others=(0, 2, 0), mixing=0.5, clusters=2000))
    assert verdicts == {"a": "looks_worse", "b": "looks_better"}
    assert card.misleading[0].arm == "a"
    assert top.next.startswith("Confirm b in a test per session")


@pytest.mark.parametrize("fault", [{"sizes": (6, 4, 6)}, {"missing": (0, 0.3, 0)}])
def test_an_arm_that_fails_a_check_gets_no_claim(fault):
    _, verdicts, top = read(analyse((0, -1, 0), **fault))
    assert verdicts == {"a": "no_claim", "b": "unclear"}
    assert top.next == "Keep it running."


def test_a_failed_sample_ratio_withholds_every_claim():
    analysis = analyse((0, -1, 1))
    checks = replace(analysis.checks, sample_ratio=replace(analysis.checks.sample_ratio, passed=False))
    _, verdicts, top = read(replace(analysis, checks=checks))
    assert set(verdicts.values()) == {"no_claim"}
    assert "no figure here can be trusted" in top.next


@pytest.mark.parametrize(
    ("bound", "leader", "advice"),
    [(-5, "b", "a breaks the guardrail"), (-12.5, "a", "until the guardrail"), (-20, "a", "Weigh the gain")],
)
def test_a_guardrail_holds_back_the_leader(bound, leader, advice):
    guardrail = {"metric": "bitrate", "at_least": bound, "percent": True}
    top = read(analyse((0, -1, -0.5), bitrate=(0, -0.5, 0)), [guardrail])[2]
    assert top.headline.startswith(f"{leader} leads")
    assert advice in top.next


def test_the_expected_date_follows_the_pace_and_waits_for_settling():
    pace = standing.Pace(1000, 4000, now() - timedelta(days=2), settle_seconds=86_400)
    assert (pace.expected - now()) / timedelta(days=1) == pytest.approx(7, abs=0.01)
    assert replace(pace, since=None).expected is None
    assert replace(pace, planned=10**12).expected is None


def test_terms_have_plurals():
    assert [Vocabulary(term).clusters for term in ("city", "day", "class", "person / people")] == [
        "cities",
        "days",
        "classes",
        "people",
    ]
