"""`mixwell.plan`, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mixwell.api.plan import StudyPlan, StudyPlanRequest, plan_study
from mixwell.api.power import doubts_about
from mixwell.api.public.analysis import MetricArgument
from mixwell.api.public.calls import check_keywords, parse, python_errors
from mixwell.api.public.power import past_analysis
from mixwell.api.public.report import COLOURS, Block, Paragraph, Report, TextTable, arrow_table, bullets
from mixwell.data.options import DatasetOptions
from mixwell.method.notice import Notice

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_WAYS = {"adaptive": "Adaptive study", "staged": "Staged study", "plain": "Plain test"}
_CLUSTERS = {
    "expected_clusters": "If one arm gains",
    "clusters_if_no_gain": "If none does",
    "most_clusters": "At most",
}


def plan(
    data: Any = None,
    *,
    arms: int,
    effect: float,
    metric: MetricArgument | None = None,
    percent: bool = False,
    baseline: float | None = None,
    sigma2: float | None = None,
    tau2: float | None = None,
    variance: float | None = None,
    rho_u: float | None = None,
    plan: Mapping[str, Any] | None = None,
    level: float = 0.05,
    clusters_per_day: float | None = None,
    settle_seconds: float = 0,
    **reading: Any,
) -> "PlanReport":
    """Compare the traffic and the days of an adaptive study, a staged one and a plain per-cluster test.

    The noise comes from past `data`, or is stated as for `power`. It simulates for a few seconds.

    Args:
        data: Past rows, in any form that `analyze` takes, or the report of their analysis.
        arms: How many arms there are, control included.
        effect: The least gain worth finding, in the metric's units.
        metric: The metric of `data`, if it has several: a name or a definition.
        percent: Whether `effect` is a percentage of `baseline`.
        baseline: Control's mean.
        sigma2: The variance between units of one cluster.
        tau2: The variance between clusters.
        variance: `sigma2 + tau2`.
        rho_u: `tau2 / (sigma2 + tau2)`.
        plan: The clusters' sizes, as for `power`.
        level: Two-sided, and split over the arms.
        clusters_per_day: The traffic that the study may use. Without it there are no days.
        settle_seconds: How long a cluster's outcomes take to be complete.
        **reading: How to read `data`, as in `analyze`.

    Returns:
        A forecast for each of the three ways, which one is `recommended`, and `advice` in words.

    Raises:
        Invalid: An argument is wrong, or no test of a possible size finds the effect.

    Example:
        >>> import mixwell
        >>> found = mixwell.plan(arms=2, effect=0.1, sigma2=0.9, tau2=0.1, plan={"size": 50})
        >>> found.to_dict()["plain"]["expected_clusters"]
        373
    """
    keywords = dict(locals())
    with python_errors():
        check_keywords(
            "plan", reading, {"metric", *StudyPlanRequest.model_fields, *DatasetOptions.model_fields}
        )
        request = parse(StudyPlanRequest, keywords)
        past, name = past_analysis(data, metric, reading)
        return PlanReport(plan_study(request, past, name), [] if past is None else doubts_about(past, name))


class PlanReport(Report):
    """What each way to choose an arm would cost. `recommended` is "adaptive" or "plain"; see `advice`."""

    def __init__(self, found: StudyPlan, notices: Sequence[Notice] = ()) -> None:
        self._found, self._notices = found, list(notices)
        self.recommended, self.advice = found.recommended, found.advice

    def to_dict(self) -> dict[str, Any]:
        """The plan as `POST /v1/studies/plan` gives it."""
        return self._found.model_dump(mode="json")

    def to_arrow(self) -> pa.Table:
        """A row for each `way`, with its clusters, its days and its power."""
        rows = [{"way": way} | self.to_dict()[way] for way in _WAYS]
        return arrow_table(rows, way=pa.string(), note=pa.string(), **dict.fromkeys(_CLUSTERS, pa.int64()))

    def plot(self) -> "Figure":
        """A Plotly figure of the clusters that each way takes."""
        from plotly.graph_objects import Figure

        plot, table = Figure(layout={"template": "simple_white", "colorway": COLOURS}), self.to_arrow()
        for column, name in _CLUSTERS.items():
            plot.add_bar(name=name, x=list(_WAYS.values()), y=table[column].to_pylist())
        return plot.update_yaxes(title="Clusters")

    def _summary(self) -> Iterator[Block]:
        rows = self.to_arrow().to_pylist()
        days = {"expected_days": "Days", "most_days": "Days at most"} if rows[0]["most_days"] else {}
        cells = [
            [
                _WAYS[row["way"]],
                *(f"{row[column]:,}" for column in _CLUSTERS),
                *(f"{row[column]:,.1f}" for column in days),
                f"{row['power']:.0%}",
            ]
            for row in rows
        ]
        yield Paragraph(self.advice)
        yield TextTable(("Clusters", *_CLUSTERS.values(), *days.values(), "Power"), cells)
        yield from (Paragraph(f"{_WAYS[row['way']]}: {row['note']}", "bullet") for row in rows)
        yield from bullets(self.notices)
