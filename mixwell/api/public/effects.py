"""The report of an analysis: its table, its plot and its summary."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pydantic import TypeAdapter

from mixwell.api.public.calls import as_list
from mixwell.api.public.report import (
    COLOURS,
    NOT_AVAILABLE,
    Block,
    Paragraph,
    Report,
    TextTable,
    arrow_table,
    bullets,
    figure,
    plot_text,
)
from mixwell.errors import Invalid
from mixwell.method.estimation.results import (
    Analysis,
    ClusterSize,
    Effect,
    Interval,
    MetricResult,
    SampleRatio,
)
from mixwell.method.notice import Notice

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

ANALYSIS = TypeAdapter(Analysis)
ALL_CLUSTERS = "(all)"

ESTIMATOR_NAMES = {"dm": "DM", "lm": "LM", "dm_corrected": "DM corr."}
_LEVELS = {"mean": "mean", "ratio": "ratio", "per_cluster": "total per cluster", "quantile": "quantile"}
_MOST_PLOTTED = 24  # metrics


class AnalysisReport(Report):
    """The effects of an experiment, from `analyze` or from a server."""

    def __init__(
        self, analysis: Analysis, more_notices: Sequence[Notice] = (), watched: bool = False
    ) -> None:
        """A `watched` analysis is shown and judged by its always-valid intervals."""
        self._analysis, self._notices, self._watched = analysis, [*more_notices, *analysis.notices], watched

    def to_dict(self) -> dict[str, Any]:
        """The whole analysis, with its checks and diagnostics, as `POST /v1/analyses` gives it."""
        return dict(ANALYSIS.dump_python(self._analysis, mode="json"))

    def to_arrow(self) -> pa.Table:
        """A row for each metric, arm and estimator. `low` and `high` are the ends of the interval.

        A figure that cannot be had is null, with the reason in `unavailable`. If a segment was asked for,
        its values have rows too, and `segment` is "(all)" in the rows for all clusters.
        """
        segmented, rows = self._analysis.segment is not None, []
        for metric, result in self._analysis.metrics.items():
            for value, effects in _by_segment(result):
                labels = {"metric": metric, "segment": value} if segmented else {"metric": metric}
                for effect in effects:
                    verdict = self._verdict(metric, effect) if value == ALL_CLUSTERS else None
                    rows.append(labels | _row(effect, result.direction, verdict))
        texts = ("metric", "segment", "arm", "estimator", "direction", "verdict", "unavailable")
        blank = {"metric": None} | _row(Effect("", "dm"), None, None)  # for exposures with no outcome yet
        table = arrow_table(rows or [blank], **dict.fromkeys(texts, pa.string()), fallback=pa.bool_())
        return table.slice(0, len(rows))

    def plot(self, metrics: str | Sequence[str] | None = None, *, percent: bool = False) -> "Figure":
        """A Plotly figure of the effects and their intervals, with a panel for each of `metrics`.

        With `percent`, effects are percentages of control's mean.
        """
        from plotly.subplots import make_subplots

        results = self._analysis.metrics
        names = list(results) if metrics is None else as_list(metrics)
        if not 0 < len(names) <= _MOST_PLOTTED or any(name not in results for name in names):
            known = ", ".join(map(repr, list(results)[:_MOST_PLOTTED])) or "none"
            raise Invalid(f"A plot takes 1 to {_MOST_PLOTTED} metrics. The analysis has {known}.", "metrics")
        plot = make_subplots(
            len(names), subplot_titles=[plot_text(_title(name, results[name])) for name in names]
        )
        for panel, name in enumerate(names, 1):
            for trace in self._traces(results[name], percent):
                plot.add_scatter(**trace, showlegend=panel == 1, row=panel, col=1)
            plot.add_vline(0, line_color="gray", line_width=1, row=panel, col=1)
        lines = sum(len(effects) for name in names for _, effects in _by_segment(results[name]))
        plot.update_yaxes(type="category", autorange="reversed")
        plot.update_xaxes(ticksuffix="%" if percent else "")
        title = f"Rollout effects against {plot_text(self._analysis.arms[0])}, with {self._interval}s"
        height = 160 + 90 * len(names) + 24 * lines
        return plot.update_layout(title=title, height=height, scattermode="group", template="simple_white")

    def _traces(self, result: MetricResult, percent: bool) -> Iterator[dict[str, Any]]:
        """A scatter trace for each estimator."""
        labelled = [
            (effect.arm if value == ALL_CLUSTERS else f"{effect.arm}, {value or 'none'}", effect)
            for value, effects in _by_segment(result)
            for effect in effects
            if self._shown(effect)
        ]
        for index, (estimator, name) in enumerate(ESTIMATOR_NAMES.items()):
            if not (own := [(label, effect) for label, effect in labelled if effect.estimator == estimator]):
                continue
            points = [((e.percent if percent else e).estimate, self._ends(e, percent)) for _, e in own]
            yield {
                "name": name,
                "legendgroup": name,
                "x": [estimate for estimate, _ in points],
                "y": [plot_text(label) for label, _ in own],
                "error_x": {
                    "array": [ends and ends[1] - (estimate or 0) for estimate, ends in points],
                    "arrayminus": [ends and (estimate or 0) - ends[0] for estimate, ends in points],
                },
                "mode": "markers",
                "orientation": "h",
                "marker": {"color": COLOURS[index], "symbol": index, "size": 9},
            }

    @property
    def _interval(self) -> str:
        return f"{100 * (1 - self._analysis.level):.10g}% {'always-valid ' * self._watched}interval"

    def _shown(self, effect: Effect) -> bool:
        """With no mixing, LM only repeats DM."""
        return self._analysis.mixed or effect.estimator != "lm"

    def _ends(self, effect: Effect, percent: bool = False) -> Interval | None:
        if not self._watched:
            return (effect.percent if percent else effect).interval
        if effect.always_valid is None:
            return None
        return effect.always_valid.percent_interval if percent else effect.always_valid.interval

    def _verdict(self, metric: str, effect: Effect) -> str | None:
        """What one row may be taken to show, with the level split over the arms."""
        analysis, result = self._analysis, self._analysis.metrics[metric]
        if result.direction is None or effect.estimate is None:
            return None
        per_unit = result.kind != "per_cluster"
        resized = per_unit and effect.arm in analysis.checks.cluster_size.arms
        if analysis.checks.sample_ratio.passed is False or effect.uneven_missing or resized:
            return "no claim"
        codes = {notice.code for notice in self._notices if notice.metric in (None, metric)}
        spilled = "nonlinear" in codes or (per_unit and (effect.estimator == "dm" or effect.fallback))
        if "unfinished_clusters" in codes or (analysis.mixed and spilled):
            return "may be biased"
        p = _always_valid_p(effect) if self._watched else effect.guarded_p_value
        if p is None or p >= analysis.level / (len(analysis.arms) - 1):
            return "unclear"
        return "better" if (effect.estimate > 0) == (result.direction == "higher") else "worse"

    def _summary(self) -> Iterator[Block]:
        analysis, checks = self._analysis, self._analysis.checks
        yield from (Paragraph(notice.message) for notice in self._notices if notice.code == "alert")
        yield Paragraph(
            f"{analysis.units:,} units in {analysis.clusters:,} clusters. Control is {analysis.arms[0]}. "
            f"Effects are those of a rollout, with {analysis.variance.upper()} errors."
        )
        ratio, size = _outcome(checks.sample_ratio), _outcome(checks.cluster_size)
        yield Paragraph(f"Sample ratio: {ratio}. Units per cluster: {size}.")
        if any(result.direction for result in analysis.metrics.values()) and len(analysis.arms) > 2:
            yield Paragraph("Verdicts allow for the number of arms, so they are stricter than the intervals.")
        for name, result in analysis.metrics.items():
            yield from self._metric_summary(name, result)
            yield from bullets(notice for notice in self._notices if notice.metric == name)
        if general := bullets(
            n for n in self._notices if n.metric not in analysis.metrics and n.code != "alert"
        ):
            yield from (Paragraph("Notices", "heading"), *general)

    def _metric_summary(self, name: str, result: MetricResult) -> Iterator[Block]:
        yield from (Paragraph(_title(name, result), "heading"), self._table(result.effects, name))
        yield Paragraph(_diagnostics(result))
        for segment in result.segments:
            where = f"{self._analysis.segment} is {'none' if segment.value is None else segment.value}"
            yield Paragraph(f"{name}, where {where} ({segment.clusters:,} clusters)", "heading")
            yield self._table(segment.effects)
        reasons = (e.unavailable or e.percent.unavailable for _, some in _by_segment(result) for e in some)
        yield from (Paragraph(f"{NOT_AVAILABLE}: {why}", "bullet") for why in dict.fromkeys(reasons) if why)
        if self._watched and any(e.interval and not e.always_valid for e in result.effects):
            why = "An always-valid interval needs more clusters, and corrected DM has none."
            yield Paragraph(f"{NOT_AVAILABLE}: {why}", "bullet")

    def _table(self, effects: Sequence[Effect], metric: str | None = None) -> TextTable:
        """`metric` is given for all clusters together, which alone get verdicts."""
        rows = [self._cells(effect, metric) for effect in _by_arm(effects) if self._shown(effect)]
        headings = ("Arm", "Estimator", "Effect", "Error", self._interval, "Change", self._p_name, "Verdict")
        width = len(headings) - (not any(row[-1] for row in rows))
        return TextTable(headings[:width], [row[:width] for row in rows], labels=2)

    @property
    def _p_name(self) -> str:
        return "p" if self._watched else "p (Holm)"

    def _cells(self, effect: Effect, metric: str | None) -> list[str]:
        ends, percent = [figure(end, effect.se) for end in self._ends(effect) or ()], effect.percent
        return [
            effect.arm,
            "LM as DM" if effect.fallback else ESTIMATOR_NAMES[effect.estimator],
            figure(effect.estimate, effect.se),
            figure(effect.se, effect.se),
            " to ".join(ends) or NOT_AVAILABLE,
            NOT_AVAILABLE if percent.estimate is None else f"{figure(percent.estimate, percent.se, 2)}%",
            _p(_always_valid_p(effect) if self._watched else effect.p_holm),
            (metric and self._verdict(metric, effect)) or "",
        ]


def _by_arm(effects: Sequence[Effect]) -> list[Effect]:
    arms = list(dict.fromkeys(effect.arm for effect in effects))
    return sorted(effects, key=lambda effect: arms.index(effect.arm))


def _by_segment(result: MetricResult) -> list[tuple[str | None, list[Effect]]]:
    return [
        (ALL_CLUSTERS, _by_arm(result.effects)),
        *((s.value, _by_arm(s.effects)) for s in result.segments),
    ]


def _row(effect: Effect, direction: str | None, verdict: str | None) -> dict[str, Any]:
    low, high = effect.interval or (None, None)
    percent_low, percent_high = effect.percent.interval or (None, None)
    valid_low, valid_high = effect.always_valid.interval if effect.always_valid else (None, None)
    return {
        "arm": effect.arm,
        "estimator": effect.estimator,
        "estimate": effect.estimate,
        "se": effect.se,
        "low": low,
        "high": high,
        "df": effect.df,
        "p_value": effect.p_value,
        "p_holm": effect.p_holm,
        "percent": effect.percent.estimate,
        "percent_low": percent_low,
        "percent_high": percent_high,
        "always_valid_low": valid_low,
        "always_valid_high": valid_high,
        "always_valid_p_value": _always_valid_p(effect),
        "variance_reduction": effect.variance_reduction,
        "direction": direction,
        "verdict": verdict,
        "fallback": effect.fallback,
        "unavailable": effect.unavailable,
    }


def _always_valid_p(effect: Effect) -> float | None:
    return None if effect.always_valid is None else effect.always_valid.p_value


def _title(name: str, result: MetricResult) -> str:
    return f"{name} ({result.direction} is better)" if result.direction else name


def _outcome(check: SampleRatio | ClusterSize) -> str:
    if check.passed is None:
        return "not checked"
    return f"{'passed' if check.passed else 'FAILED'} (p {_p(check.p_value)})"


def _p(value: float | None) -> str:
    return NOT_AVAILABLE if value is None else "<0.0001" if value < 1e-4 else f"{value:.2g}"


def _diagnostics(result: MetricResult) -> str:
    level = result.arms[0].mean
    sentences = [] if level is None else [f"Control's {_LEVELS[result.kind]} is {figure(level)}."]
    if result.cap is not None:
        sentences.append(f"Values were capped at {figure(result.cap)}.")
    if removed := [
        e.variance_reduction for e in result.effects if e.estimator == "dm" and e.variance_reduction
    ]:
        share = sum(removed) / len(removed)
        sentences.append(
            f"Covariates {'removed' if share > 0 else 'added'} {abs(share):.0%} of DM's variance."
        )
    if (rho_u := result.variance_components.rho_u) is not None and result.kind != "per_cluster":
        sentences.append(f"Correlation within clusters {rho_u:.3f}.")
    for name, test in (("Spillover", result.spillover), ("Linearity", result.linearity)):
        if test.p_value is not None:
            sentences.append(f"{name} test p {_p(test.p_value)}.")
    return " ".join(sentences)
