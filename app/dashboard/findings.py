"""An analysis, laid out for a page: one metric at a time, on the scale that the reader chose."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from app.dashboard import formats
from app.dashboard.forest import Forest, ForestMark, by_group
from app.dashboard.scorecard import Scorecard
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.terms import Vocabulary
from mixwell.method.estimation.results import Analysis, Effect, MetricResult
from mixwell.method.notice import Notice

_STYLES = {"dm": 0, "lm": 1, "dm_corrected": 2, "model": 1, "horvitz_thompson": 0}
# Notices that stand beside something other than the effects.
_ELSEWHERE = ("sample_ratio", "cluster_size", "many_segments")

_GUESSES = ("cluster", "unit", "arm", "encoding", "delimiter", "header_line", "sheet", "layout", "decimal")

_ABSOLUTE = ("estimate", "se", "df", "low", "high", "p_value", "p_holm")
_FIGURES = (*_ABSOLUTE, "percent", "percent_low", "percent_high", "predicted_bias", "fallback", "unavailable")
_ALWAYS_VALID = ("always_valid_low", "always_valid_high", "always_valid_p_value")


@dataclass(frozen=True)
class Findings:
    analysis: Analysis
    terms: Vocabulary
    metric: str
    percent: bool
    estimator: str | None  # the one that segments are shown with
    always_valid: bool  # of segments, which stand beside the scorecard

    @classmethod
    def of(cls, card: Scorecard, query: Callable[[str], str | None]) -> "Findings":
        """An unknown metric gives the scorecard's first, since metrics come and go."""
        metric = next((m.name for m in card.metrics if m.name == query("metric")), card.metrics[0].name)
        percent = query("scale") == "percent"
        return cls(card.analysis, card.terms, metric, percent, query("estimator"), card.always_valid)

    @property
    def result(self) -> MetricResult:
        return self.analysis.metrics[self.metric]

    @property
    def metric_choices(self) -> list[tuple[str, str]]:
        return [(name, name) for name in self.analysis.metrics]

    @cached_property
    def notices(self) -> list[Notice]:
        """Those that bear on the effects shown. Marks point to them by number."""
        about = [n for n in self.analysis.notices if n.metric in (None, self.metric) and not is_guess(n)]
        return [
            n for n in about if n.code not in _ELSEWHERE and (self.percent or n.code != "percent_unstable")
        ]

    @property
    def warnings(self) -> list[Notice]:
        """For the scorecard: those of every metric that are not about one estimator's figures."""
        skipped = (*_ELSEWHERE, *_GUESSES, "percent_unstable", "one_look")
        return [n for n in self.analysis.notices if n.code not in skipped and n.estimator is None]

    def notices_of(self, code: str) -> list[Notice]:
        return [n for n in self.analysis.notices if n.code == code and n.metric in (None, self.metric)]

    @property
    def effects(self) -> Forest:
        marks = (replace(self._mark(effect), notes=self._notes(effect)) for effect in self.result.effects)
        return self._forest(f"Rollout effects on {self.metric}", by_group(marks, self.analysis.arms))

    @property
    def components(self) -> Forest:
        marks = (
            replace(self._mark(effect), label=self.terms.mixing(part.rho_t), style=style, p_value=None)
            for style, part in enumerate(self.result.components)
            for effect in part.effects
        )
        forest = self._forest("DM in each of the pilot's designs", by_group(marks, self.analysis.arms))
        return replace(forest, mark_label="Design")

    @property
    def segment_estimator(self) -> str:
        return self.estimator if self.estimator in ("dm", "lm") else "lm" if self.analysis.mixed else "dm"

    @property
    def segments(self) -> Forest:
        marks = (
            replace(self._watched(effect), label=segment_name(segment.value), style=style)
            for style, segment in enumerate(self.result.segments)
            for effect in segment.effects
            if effect.estimator == self.segment_estimator
        )
        forest = self._forest(f"Effects by {self.analysis.segment}", by_group(marks, self.analysis.arms))
        return replace(forest, mark_label="Segment")

    @property
    def direct(self) -> Forest:
        marks = (
            ForestMark(
                e.arm,
                formats.ESTIMATORS[e.estimator],
                _STYLES[e.estimator],
                e.estimate,
                e.interval,
                None,
                e.unavailable,
            )
            for e in self.result.direct_effects
        )
        return Forest("Direct effects", by_group(marks, self.analysis.arms), level=self.analysis.level)

    @property
    def sheets(self) -> Iterator[Sheet]:
        """Downloads of effects hold every metric, on both scales."""
        metrics = self.analysis.metrics.items()
        yield _effects("effects", ["metric"], [((name,), result.effects) for name, result in metrics])
        parts = [((name, part.rho_t), part.effects) for name, result in metrics for part in result.components]
        yield _effects("components", ["metric", "rho_t"], parts)
        segments = [
            ((name, part.value), part.effects) for name, result in metrics for part in result.segments
        ]
        yield _effects("segments", ["metric", "segment"], segments)
        yield self._direct_sheet()
        yield self._arms_sheet()
        columns = [
            SheetColumn("rho_t", "Design", "mixing"),
            SheetColumn("clusters", self.terms.Clusters, "count"),
            SheetColumn("units", self.terms.Units, "count"),
            SheetColumn("se_ratio", "Standard error, relative", "number"),
            SheetColumn("effect_ratio", "Mean effect, relative", "number"),
        ]
        yield Sheet.of("ratios", "Against the design that mixes least", columns, self.result.components)

    def _direct_sheet(self) -> Sheet:
        names = ("metric", "arm", "estimator", "estimate", "se", "df", "low", "high", "unavailable")
        rows = [
            (name, e.arm, e.estimator, e.estimate, e.se, e.df, *(e.interval or (None, None)), e.unavailable)
            for name, result in self.analysis.metrics.items()
            for e in result.direct_effects
        ]
        return Sheet("direct", "Direct effects", [SheetColumn(name, name) for name in names], rows)

    def _arms_sheet(self) -> Sheet:
        ratio = self.analysis.checks.sample_ratio
        intended: Sequence[float | None] = ratio.shares or [None] * len(ratio.units)
        columns = [
            SheetColumn("arm", "Arm"),
            SheetColumn("mean", "Mean", "number"),
            SheetColumn("clusters", self.terms.Clusters, "count"),
            SheetColumn("units", f"{self.terms.Units} with an outcome", "count"),
            SheetColumn("missing", "Without", "count"),
            SheetColumn("share", f"Share of {self.terms.units}", "percent"),
            SheetColumn("intended_share", "Intended", "percent"),
        ]
        rows = [
            (arm.arm, arm.mean, arm.clusters, arm.units, arm.missing, units / max(sum(ratio.units), 1), share)
            for arm, units, share in zip(self.result.arms, ratio.units, intended, strict=True)
        ]
        return Sheet("arms", f"Arms, on {self.metric}", columns, rows)

    def _forest(self, title: str, marks: list[ForestMark]) -> Forest:
        return Forest(title, marks, self.percent, self.analysis.level)

    def _mark(self, effect: Effect) -> ForestMark:
        figure = effect.percent if self.percent else effect
        remark = figure.unavailable or ("DM's figures stand in." if effect.fallback else None)
        label, style = formats.SHORT_ESTIMATORS[effect.estimator], _STYLES[effect.estimator]
        return ForestMark(effect.arm, label, style, figure.estimate, figure.interval, effect.p_holm, remark)

    def _watched(self, effect: Effect) -> ForestMark:
        mark, valid = self._mark(effect), effect.always_valid
        if not self.always_valid:
            return mark
        interval = None if valid is None else valid.percent_interval if self.percent else valid.interval
        return replace(mark, interval=interval, p_value=None, remark=mark.remark or "Too early.")

    def _notes(self, effect: Effect) -> tuple[int, ...]:
        return tuple(
            number
            for number, notice in enumerate(self.notices, 1)
            if (notice.arm or notice.estimator)
            and notice.arm in (None, effect.arm)
            and notice.estimator in (None, effect.estimator)
            and (notice.code != "lm_fallback" or effect.fallback)
        )


def is_guess(notice: Notice) -> bool:
    """Whether it only says how a file was read, and so can be folded away beside a result."""
    return notice.code in _GUESSES


def segment_name(value: str | None) -> str:
    return "(no value)" if value is None else value


def _effects(name: str, keys: list[str], parts: Sequence[tuple[tuple[object, ...], list[Effect]]]) -> Sheet:
    columns = [
        SheetColumn(column, column) for column in (*keys, "arm", "estimator", *_FIGURES, *_ALWAYS_VALID)
    ]
    return Sheet(name, name, columns, [(*key, *_row(effect)) for key, effects in parts for effect in effects])


def _row(e: Effect) -> tuple[object, ...]:
    absolute = (e.estimate, e.se, e.df, *(e.interval or (None, None)), e.p_value, e.p_holm)
    percent = (e.percent.estimate, *(e.percent.interval or (None, None)))
    valid = (*e.always_valid.interval, e.always_valid.p_value) if e.always_valid else (None, None, None)
    return (e.arm, e.estimator, *absolute, *percent, e.predicted_bias, e.fallback, e.unavailable, *valid)
