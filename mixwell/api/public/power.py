"""`mixwell.power`, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from mixwell.api.power import PowerRequest, doubts_about, effect_unit, solve, trial_of, with_past_data
from mixwell.api.public.analysis import MetricArgument, analyze
from mixwell.api.public.calls import check_keywords, parse, python_errors
from mixwell.api.public.effects import AnalysisReport
from mixwell.api.public.report import COLOURS, Block, Paragraph, Report, arrow_table, bullets
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.estimation.results import Analysis
from mixwell.method.notice import Notice

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def power(
    data: Any = None,
    *,
    metric: MetricArgument | None = None,
    plan: Mapping[str, Any] | None = None,
    effect: float | None = None,
    power: float | None = None,
    arms: int = 2,
    sigma2: float | None = None,
    tau2: float | None = None,
    variance: float | None = None,
    rho_u: float | None = None,
    level: float = 0.05,
    percent: bool = False,
    baseline: float | None = None,
    always_valid: bool = False,
    **reading: Any,
) -> "PowerReport":
    """Size a test that randomizes whole clusters: find its clusters, its effect or its power.

    Give two of `plan["clusters"]`, `effect` and `power`; `power` is 0.8 where only one is given. Take the
    noise from past `data`, or state it as `sigma2` with `tau2`, or as `rho_u` with `variance` or `sigma2`.

    Args:
        data: A past experiment, in any form that `analyze` takes, or its report. It gives the noise, the
            clusters' sizes and the baseline.
        metric: Its metric, if it has several: a name or a definition. Covariates and caps lower the size.
        plan: The clusters' sizes, as `size`, `sizes`, `size_histogram`, or `size_mean` with
            `size_variance`; and `clusters`, if their number is given.
        effect: The effect to find, in the metric's units.
        power: The chance of finding it.
        arms: How many arms there are, control included. They get equal shares.
        sigma2: The variance between units of one cluster.
        tau2: The variance between clusters.
        variance: `sigma2 + tau2`.
        rho_u: `tau2 / (sigma2 + tau2)`.
        level: Two-sided, and split evenly over the comparisons with control.
        percent: Whether `effect` is a percentage of `baseline`.
        baseline: Control's mean.
        always_valid: Size for intervals that may be watched throughout, which takes more clusters.
        **reading: How to read `data`, as in `analyze`: `cluster`, `arm`, `control` and the rest.

    Returns:
        All three of `clusters`, `effect` and `power`.

    Raises:
        Invalid: An argument is wrong, or no test of a possible size reaches the power.

    Example:
        >>> import mixwell
        >>> mixwell.power(effect=0.1, sigma2=0.9, tau2=0.1, plan={"size": 50}).clusters
        373
        >>> past = mixwell.sample_data(rho_t=1)
        >>> adjusted = mixwell.Metric("stalls", of="stalls", covariates=["past_stalls"])
        >>> plain = mixwell.power(past, metric="stalls", effect=5, percent=True)
        >>> mixwell.power(past, metric=adjusted, effect=5, percent=True).clusters < 0.6 * plain.clusters
        True
    """
    keywords = dict(locals())
    with python_errors():
        check_keywords("power", reading, {*PowerRequest.model_fields, *DatasetOptions.model_fields})
        request = parse(PowerRequest, keywords)
        past, name = past_analysis(data, metric, reading)
        if past is None:
            return PowerReport(request)
        return PowerReport(with_past_data(request, past, name), doubts_about(past, name))


def past_analysis(
    data: Any, metric: MetricArgument | None, reading: Mapping[str, Any]
) -> tuple[Analysis | None, str | None]:
    """The analysis that `data` is or gives, and the name of its metric unless it has only one."""
    if data is not None and not isinstance(data, AnalysisReport):
        return analyze(data, metrics=metric, **reading)._analysis, None
    if unused := [*reading, *(["metric"] if data is None and metric is not None else [])]:
        raise Invalid(f"{unused[0]} says how to read rows of data, and none were given.", unused[0])
    if not isinstance(metric, str | None):
        raise Invalid("A report's metrics are defined already. Give one's name.", "metric")
    return None if data is None else data._analysis, metric


class PowerReport(Report):
    """The size of a test: `clusters` over all arms find `effect` with the chance `power`."""

    def __init__(self, request: PowerRequest, notices: Sequence[Notice] = ()) -> None:
        self._request, self._reply = request, solve(request).model_copy(update={"notices": list(notices)})
        self._notices = notices
        self.clusters, self.effect, self.power = self._reply.clusters, self._reply.effect, self._reply.power

    def to_dict(self) -> dict[str, Any]:
        """The answer as `POST /v1/power` gives it."""
        return self._reply.model_dump(mode="json")

    def to_arrow(self) -> pa.Table:
        """One row, with `clusters`, `effect`, `percent`, `power`, `units`, `design_effect` and `method`."""
        counts = dict.fromkeys(("clusters", "units"), pa.int64())
        return arrow_table(
            [self._reply.model_dump(exclude={"notices"})], **counts, method=pa.string(), percent=pa.bool_()
        )

    def plot(self) -> "Figure":
        """A Plotly figure of the power to find this effect, against the clusters."""
        from plotly.graph_objects import Figure

        trial, effect = trial_of(self._request), self.effect * effect_unit(self._request)
        sizes = np.maximum(np.linspace(0.125, 2, 16) * self.clusters, 2 * self._request.arms)
        clusters = np.unique(sizes.astype(np.int64)).tolist()
        powers = [trial.power(count, effect).power for count in clusters]
        plot = Figure(layout={"template": "simple_white", "showlegend": False, "colorway": COLOURS})
        plot.add_scatter(x=clusters, y=powers, mode="lines", name="Power")
        plot.add_scatter(x=[self.clusters], y=[self.power], mode="markers", marker_size=11, name="This test")
        plot.update_xaxes(title="Clusters, over all arms")
        return plot.update_yaxes(title=f"Power to find {self._effect}", range=[0, 1], tickformat=".0%")

    @property
    def _effect(self) -> str:
        return f"{self.effect:.3g}{'%' if self._reply.percent else ''}"

    def _summary(self) -> Iterator[Block]:
        yield Paragraph(
            f"{self.clusters:,} clusters over {self._request.arms} arms, about {self._reply.units:,} units, "
            f"find an effect of {self._effect} with a power of {self.power:.0%}. Clustering makes the "
            f"variance {self._reply.design_effect:.3g} times that of as many independent units."
        )
        yield from bullets(self.notices)
