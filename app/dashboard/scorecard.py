"""All of an analysis's metrics at once: a row for each arm, by the estimator that suits the design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from app.analysis.guardrails.rules import GuardrailStatus
from app.dashboard import formats
from app.dashboard.forest import Forest, ForestMark
from app.dashboard.terms import Vocabulary
from mixwell.method.estimation.results import Analysis, Effect, Interval, MetricResult

Verdict = Literal[
    "better", "worse", "looks_better", "looks_worse", "higher", "lower", "unclear", "too_early", "no_claim"
]

_SIGNS = {"higher": 1, "lower": -1, None: 0}
_STYLES = {"better": 0, "looks_better": 0, "worse": 1, "looks_worse": 1}
_NEUTRAL_STYLE = 4


@dataclass(frozen=True)
class Score:
    """One arm's effect on one metric."""

    effect: Effect
    interval: Interval | None
    percent_interval: Interval | None
    verdict: Verdict
    reason: str | None  # why there is no claim
    guardrail: str | None  # its worst status, if the metric has a guardrail

    @property
    def arm(self) -> str:
        return self.effect.arm

    @property
    def clear(self) -> bool:
        return self.verdict not in ("unclear", "too_early", "no_claim")

    @property
    def mark(self) -> ForestMark:
        style = _STYLES.get(self.verdict, _NEUTRAL_STYLE)
        return ForestMark(self.arm, "", style, self.effect.percent.estimate, self.percent_interval)

    @property
    def change(self) -> str:
        return formats.change(self.effect.estimate, self.effect.percent.estimate)

    @property
    def ends(self) -> str | None:
        return formats.ends(self.interval, self.percent_interval)


@dataclass(frozen=True)
class MetricScores:
    name: str
    sign: int  # 1 if higher is better, -1 if lower is, and 0 if nothing says
    baseline: float | None
    scores: list[Score]

    @property
    def direction(self) -> str | None:
        return {1: "higher", -1: "lower", 0: None}[self.sign]

    def gain(self, effect: Effect) -> float:
        return self.sign * (effect.estimate or 0) if self.sign else abs(effect.estimate or 0)


@dataclass(frozen=True)
class Scorecard:
    analysis: Analysis
    terms: Vocabulary
    order: Sequence[str] = ()  # the metrics that were chosen, with the primary first
    always_valid: bool = False
    guardrails: Sequence[GuardrailStatus] = ()

    @cached_property
    def metrics(self) -> list[MetricScores]:
        found = self.analysis.metrics
        return [
            self._metric(name, found[name]) for name in dict.fromkeys([*self.order, *found]) if name in found
        ]

    @property
    def primary(self) -> MetricScores | None:
        """The first that was chosen, or the only one."""
        first = self.metrics[0]
        return first if first.name in self.order[:1] or (not self.order and len(self.metrics) == 1) else None

    @cached_property
    def forest(self) -> Forest:
        marks = [score.mark for metric in self.metrics for score in metric.scores]
        return Forest("Scorecard", marks, percent=True, level=self.analysis.level)

    @property
    def interval_name(self) -> str:
        kind = "always-valid interval" if self.always_valid else "interval"
        return f"{formats.percent(1 - self.analysis.level)} {kind}"

    def breaks_a_guardrail(self, arm: str) -> bool:
        return any(found.arm == arm and found.status == "broken" for found in self.guardrails)

    def leader(self, metric: MetricScores) -> Score | None:
        """The arm with the largest gain, among those that could ship."""
        able = [s for s in metric.scores if s.verdict != "no_claim" and not self.breaks_a_guardrail(s.arm)]
        return max(able, key=lambda score: metric.gain(score.effect), default=None)

    @property
    def misleading(self) -> tuple[Effect, Score] | None:
        """The plain comparison's winner, where allowing for spillover rules out the gain that it shows."""
        metric = self.primary
        if metric is None or not metric.sign or not self.analysis.mixed:
            return None
        effects = self.analysis.metrics[metric.name].effects
        plain = max((e for e in effects if e.estimator == "dm"), key=metric.gain)
        score = next(score for score in metric.scores if score.arm == plain.arm)
        if metric.gain(plain) <= 0 or score.interval is None or score.verdict == "no_claim":
            return None
        return (
            (plain, score) if metric.gain(plain) > max(metric.sign * end for end in score.interval) else None
        )

    def _metric(self, name: str, result: MetricResult) -> MetricScores:
        sign = _SIGNS[result.direction] or self._sign_of_guardrail(name)
        scores = [self._score(name, self._suited(result, arm), sign) for arm in self.analysis.arms[1:]]
        bases = (score.effect.percent.base for score in scores)
        return MetricScores(
            name, sign, next((b for b in bases if b is not None), result.arms[0].mean), scores
        )

    def _sign_of_guardrail(self, metric: str) -> int:
        """A lower bound alone says that higher is better."""
        found = next((status for status in self.guardrails if status.metric == metric), None)
        return 0 if found is None else (found.at_least is not None) - (found.at_most is not None)

    def _suited(self, result: MetricResult, arm: str) -> Effect:
        """Where arms mix, the difference in means leaves out spillover, so it comes last."""
        effects = {e.estimator: e for e in result.effects if e.arm == arm}
        others = (effects.get(name) for name in ("dm_corrected", "lm") if self.analysis.mixed)
        return next((e for e in others if e and e.estimate is not None and not e.fallback), effects["dm"])

    def _score(self, metric: str, effect: Effect, sign: int) -> Score:
        if not self.always_valid:  # an analysis stored by 0.1.0 has no guarded figures
            interval = effect.guarded_interval or effect.interval
            percent = effect.percent.guarded_interval or effect.percent.interval
            p_value = effect.p_value if effect.guarded_p_value is None else effect.guarded_p_value
        elif valid := effect.always_valid:
            interval, percent, p_value = valid.interval, valid.percent_interval, valid.p_value
        else:
            interval = percent = p_value = None
        reason = self._why_no_claim(metric, effect)
        verdict = "no_claim" if reason else self._verdict(effect, p_value, sign)
        statuses = {g.status for g in self.guardrails if (g.metric, g.arm) == (metric, effect.arm)}
        guardrail = next((status for status in ("broken", "unclear", "holds") if status in statuses), None)
        return Score(effect, interval, percent, verdict, reason, guardrail)

    def _why_no_claim(self, metric: str, effect: Effect) -> str | None:
        checks, t = self.analysis.checks, self.terms
        if effect.estimate is None or (effect.interval is None and not self.always_valid):
            return effect.unavailable or "There is no estimate."
        if checks.sample_ratio.passed is False:
            return "The sample-ratio check failed."
        if effect.uneven_missing:
            return "Outcomes are missing at another rate than in control."
        if effect.arm in checks.cluster_size.arms and self.analysis.metrics[metric].kind != "per_cluster":
            return f"This arm changes how many {t.units} each {t.cluster} has. Judge it per {t.cluster}."
        misfit = any((n.code, n.metric) == ("nonlinear", metric) for n in self.analysis.notices)
        if misfit and effect.estimator != "dm":
            return f"The model of spillover does not fit these data. Test the arm per {t.cluster}."
        return None

    def _verdict(self, effect: Effect, p_value: float | None, sign: int) -> Verdict:
        if p_value is None or effect.estimate is None:
            return "too_early"
        if p_value * (len(self.analysis.arms) - 1) >= self.analysis.level:
            return "unclear"
        if not sign:
            return "higher" if effect.estimate > 0 else "lower"
        if sign * effect.estimate > 0:
            return "looks_better" if self.analysis.mixed else "better"
        return "looks_worse" if self.analysis.mixed else "worse"
