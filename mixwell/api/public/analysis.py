"""`mixwell.analyze`, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa
from pydantic import TypeAdapter

from mixwell.api.analysis import AnalysisOptions, analyse_rows
from mixwell.api.public.calls import as_list, as_text, check_keywords, parse, progress_bar, python_errors
from mixwell.api.public.design import DesignReport, built_design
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
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.estimation.results import Analysis, Effect, MetricResult
from mixwell.method.notice import Notice

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

ANALYSIS = TypeAdapter(Analysis)
ALL_CLUSTERS = "(all)"

_RENAMED = {"metric": "metrics", "design_id": "design", "pilot.different_clusters": "different_clusters"}
_ESTIMATORS = {"dm": "DM", "lm": "LM", "dm_corrected": "DM corr."}
_MOST_PLOTTED = 24  # metrics


def analyze(
    data: Any,
    *,
    cluster: str | None = None,
    arm: str | None = None,
    control: str | int | None = None,
    metrics: str | Sequence[str] | None = None,
    segment: str | None = None,
    variance: Literal["cr2", "hc1"] = "cr2",
    level: float = 0.05,
    slopes: Mapping[str, Any] | None = None,
    shares: Mapping[str, float] | Sequence[float] | None = None,
    design: DesignReport | None = None,
    pilot: Any = None,
    different_clusters: bool = False,
    progress: bool = True,
    **reading: Any,
) -> "AnalysisReport":
    """Estimate what each arm would change if every unit got it, with errors that allow for clusters.

    Args:
        data: A row for each unit: a pandas, Polars or Arrow table, a DuckDB relation, or a file's path.
        cluster: The column of cluster ids, if its name is not a usual one such as `session_id`.
        arm: The column of arms, if its name is not a usual one such as `variant`.
        control: The arm to compare with, unless one is plainly control.
        metrics: The columns of outcomes. By default, every numeric column.
        segment: Also give effects for each value of this column, which has one value in each cluster.
        variance: The cluster-robust errors. `"cr2"` corrects for few or unequal clusters.
        level: Two-sided: 0.05 gives 95% intervals.
        slopes: Fewer spillover slopes for LM, such as `{"groups": {"heavy": ["a", "b"]}}`.
        shares: The arms' intended shares, by arm, for the sample-ratio check.
        design: The design that assigned the arms, in place of `shares`.
        pilot: Data of an earlier experiment on other clusters, read alike. Adds `dm_corrected`.
        different_clusters: States that ids found in both `data` and `pilot` are not the same clusters.
        progress: Whether long work shows a bar, in a notebook or on a terminal.
        **reading: How to read the data, such as `decimal="comma"`, `missing=[-999]` or `sheet="Results"`.

    Returns:
        The effects by two estimators. DM, the difference in means, is biased where arms mix within a
        cluster and spill over. LM, the linear model, removes that bias and is noisier.

    Raises:
        Invalid: An argument is wrong, or the data can be read in two ways. The message says what to set.

    Example:
        >>> import mixwell
        >>> result = mixwell.analyze(mixwell.sample_data(), cluster="session_id", metrics=["stalls"])
        >>> result.to_pandas()[["metric", "arm", "estimator"]]
           metric   arm estimator
        0  stalls  high        dm
        1  stalls  high        lm
        2  stalls   low        dm
        3  stalls   low        lm
    """
    keywords = {**locals(), **reading}
    with python_errors(_RENAMED):
        check_keywords("analyze", reading, {*analyze.__annotations__, *DatasetOptions.model_fields})
        if metrics is not None and "metric" in reading:
            raise Invalid("metric and metrics are the same argument. Give one of them.", "metrics")
        if design is not None and shares is not None:
            raise Invalid("Give one of design and shares, since a design has its own shares.", "shares")
        named = as_text(as_list(reading.get("metric", metrics)))
        asked = parse(AnalysisOptions, keywords | {"metrics": named, "segment": as_text(segment)})
        options = reading_options(keywords | {"metric": asked.metrics})
        with progress_bar("Analysing", progress) as runner:
            deployed = None if design is None else built_design(design)
            found = analyse_rows(data, options, asked, runner, deployed, pilot, different_clusters)
    return AnalysisReport(found)


def reading_options(keywords: Mapping[str, Any]) -> DatasetOptions:
    """Python's own values are accepted too, such as `control=0` and `missing=-999`."""
    lists = {name: as_list(keywords.get(name)) for name in ("missing", "skip_lines", "keep_lines")}
    given = {**keywords, **lists}
    names = {name: as_text(given.get(name)) for name in ("cluster", "unit", "arm", "control", "missing")}
    return parse(DatasetOptions, given | names)


class AnalysisReport(Report):
    """The effects of an experiment, from `analyze` or from a server."""

    def __init__(self, analysis: Analysis, more_notices: Sequence[Notice] = ()) -> None:
        self._analysis, self._notices = analysis, [*more_notices, *analysis.notices]

    @property
    def notices(self) -> list[Notice]:
        """What was guessed, and what could mislead. Each has a `code` and a `message`."""
        return list(self._notices)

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
                rows += [labels | _row(effect) for effect in effects]
        text = dict.fromkeys(("metric", "segment", "arm", "estimator", "unavailable"), pa.string())
        if not rows:  # an experiment that has exposures and no outcome yet
            blank = {"metric": None} | _row(Effect("", "dm"))
            return arrow_table([blank], **text, fallback=pa.bool_()).slice(0, 0)
        return arrow_table(rows, **text, fallback=pa.bool_())

    def plot(self, metrics: str | Sequence[str] | None = None) -> "Figure":
        """A Plotly figure of the effects and their intervals, with a panel for each of `metrics`."""
        from plotly.subplots import make_subplots

        results = self._analysis.metrics
        names = list(results) if metrics is None else as_list(metrics)
        if not 0 < len(names) <= _MOST_PLOTTED or any(name not in results for name in names):
            known = ", ".join(map(repr, list(results)[:_MOST_PLOTTED])) or "none"
            raise Invalid(f"A plot takes 1 to {_MOST_PLOTTED} metrics. The analysis has {known}.", "metrics")
        plot = make_subplots(len(names), subplot_titles=[plot_text(name) for name in names])
        for panel, name in enumerate(names, 1):
            for trace in _traces(results[name]):
                plot.add_scatter(**trace, showlegend=panel == 1, row=panel, col=1)
            plot.add_vline(0, line_color="gray", line_width=1, row=panel, col=1)
        lines = sum(len(effects) for name in names for _, effects in _by_segment(results[name]))
        plot.update_yaxes(type="category", autorange="reversed")
        title = f"Rollout effects against {plot_text(self._analysis.arms[0])}, with {self._interval}s"
        height = 160 + 90 * len(names) + 24 * lines
        return plot.update_layout(title=title, height=height, scattermode="group", template="simple_white")

    @property
    def _interval(self) -> str:
        return f"{100 * (1 - self._analysis.level):.10g}% interval"

    def _summary(self) -> Iterator[Block]:
        analysis, ratio = self._analysis, self._analysis.checks.sample_ratio
        yield Paragraph(
            f"{analysis.units:,} units in {analysis.clusters:,} clusters. Control is {analysis.arms[0]}."
        )
        verdict = "not checked, since no shares were stated"
        if ratio.passed is not None:
            verdict = f"{'passed' if ratio.passed else 'FAILED'} (p {_p(ratio.p_value)})"
        yield Paragraph(f"Rollout effects, with {analysis.variance.upper()} errors. Sample ratio: {verdict}.")
        for name, result in analysis.metrics.items():
            yield from self._metric_summary(name, result)
            yield from bullets(notice for notice in self._notices if notice.metric == name)
        if general := bullets(notice for notice in self._notices if notice.metric is None):
            yield from (Paragraph("Notices", "heading"), *general)

    def _metric_summary(self, name: str, result: MetricResult) -> Iterator[Block]:
        yield from (Paragraph(name, "heading"), self._table(result.effects), Paragraph(_diagnostics(result)))
        for segment in result.segments:
            where = f"{self._analysis.segment} is {'none' if segment.value is None else segment.value}"
            yield Paragraph(f"{name}, where {where} ({segment.clusters:,} clusters)", "heading")
            yield self._table(segment.effects)
        reasons = (e.unavailable or e.percent.unavailable for _, some in _by_segment(result) for e in some)
        yield from (Paragraph(f"{NOT_AVAILABLE}: {why}", "bullet") for why in dict.fromkeys(reasons) if why)

    def _table(self, effects: Sequence[Effect]) -> TextTable:
        headings = ("Arm", "Estimator", "Effect", "Error", self._interval, "Change", "p (Holm)")
        return TextTable(headings, [_cells(effect) for effect in _by_arm(effects)], labels=2)


def _by_arm(effects: Sequence[Effect]) -> list[Effect]:
    arms = list(dict.fromkeys(effect.arm for effect in effects))
    return sorted(effects, key=lambda effect: arms.index(effect.arm))


def _by_segment(result: MetricResult) -> list[tuple[str | None, list[Effect]]]:
    return [
        (ALL_CLUSTERS, _by_arm(result.effects)),
        *((s.value, _by_arm(s.effects)) for s in result.segments),
    ]


def _row(effect: Effect) -> dict[str, Any]:
    low, high = effect.interval or (None, None)
    percent_low, percent_high = effect.percent.interval or (None, None)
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
        "fallback": effect.fallback,
        "unavailable": effect.unavailable,
    }


def _cells(effect: Effect) -> list[str]:
    ends, percent = [figure(end, effect.se) for end in effect.interval or ()], effect.percent
    return [
        effect.arm,
        "LM as DM" if effect.fallback else _ESTIMATORS[effect.estimator],
        figure(effect.estimate, effect.se),
        figure(effect.se, effect.se),
        " to ".join(ends) or NOT_AVAILABLE,
        NOT_AVAILABLE if percent.estimate is None else f"{figure(percent.estimate, percent.se, 2)}%",
        _p(effect.p_holm),
    ]


def _p(value: float | None) -> str:
    return NOT_AVAILABLE if value is None else "<0.0001" if value < 1e-4 else f"{value:.2g}"


def _diagnostics(result: MetricResult) -> str:
    sentences = [f"Control mean {figure(result.arms[0].mean)}."]
    if (rho_u := result.variance_components.rho_u) is not None:
        sentences.append(f"Correlation within clusters {rho_u:.3f}.")
    for name, test in (("Spillover", result.spillover), ("Linearity", result.linearity)):
        if test.p_value is not None:
            sentences.append(f"{name} test p {_p(test.p_value)}.")
    return " ".join(sentences)


def _traces(result: MetricResult) -> Iterator[dict[str, Any]]:
    """A scatter trace for each estimator."""
    labelled = [
        (effect.arm if value == ALL_CLUSTERS else f"{effect.arm}, {value or 'none'}", effect)
        for value, effects in _by_segment(result)
        for effect in effects
    ]
    for index, (estimator, name) in enumerate(_ESTIMATORS.items()):
        if own := [(label, effect) for label, effect in labelled if effect.estimator == estimator]:
            yield {
                "name": name,
                "legendgroup": name,
                "x": [effect.estimate for _, effect in own],
                "y": [plot_text(label) for label, _ in own],
                "error_x": {
                    "array": [e.interval and e.interval[1] - (e.estimate or 0) for _, e in own],
                    "arrayminus": [e.interval and (e.estimate or 0) - e.interval[0] for _, e in own],
                },
                "mode": "markers",
                "orientation": "h",
                "marker": {"color": COLOURS[index], "symbol": index, "size": 9},
            }
