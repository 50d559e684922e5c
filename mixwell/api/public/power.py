"""`mixwell.power`, and its report."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from mixwell.api.power import PowerRequest, solve, trial_of
from mixwell.api.public.calls import check_keywords, parse, python_errors
from mixwell.api.public.report import COLOURS, Block, Paragraph, Report, arrow_table

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def power(
    *,
    plan: Mapping[str, Any],
    effect: float | None = None,
    power: float | None = None,
    arms: int = 2,
    sigma2: float | None = None,
    tau2: float | None = None,
    variance: float | None = None,
    rho_u: float | None = None,
    level: float = 0.05,
    **unknown: Any,
) -> "PowerReport":
    """Size a test that randomizes whole clusters: find its clusters, its effect or its power.

    Give two of `plan["clusters"]`, `effect` and `power`; `power` is 0.8 where only one is given. State the
    noise as `sigma2` with `tau2`, `variance` with `rho_u`, or `sigma2` with `rho_u`.

    Args:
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

    Returns:
        All three of `clusters`, `effect` and `power`.

    Raises:
        Invalid: An argument is wrong, or no test of a possible size reaches the power.

    Example:
        >>> import mixwell
        >>> mixwell.power(effect=0.1, sigma2=0.9, tau2=0.1, plan={"size": 50}).clusters
        373
    """
    keywords = dict(locals())
    with python_errors():
        check_keywords("power", unknown, PowerRequest.model_fields)
        return PowerReport(parse(PowerRequest, keywords))


class PowerReport(Report):
    """The size of a test: `clusters` over all arms find `effect` with the chance `power`."""

    def __init__(self, request: PowerRequest) -> None:
        self._trial, self._reply = trial_of(request), solve(request)
        self.clusters, self.effect, self.power = self._reply.clusters, self._reply.effect, self._reply.power

    def to_dict(self) -> dict[str, Any]:
        """The answer as `POST /v1/power` gives it."""
        return self._reply.model_dump(mode="json")

    def to_arrow(self) -> pa.Table:
        """One row, with `clusters`, `effect`, `power`, `units`, `design_effect` and `method`."""
        return arrow_table([self.to_dict()], clusters=pa.int64(), units=pa.int64(), method=pa.string())

    def plot(self) -> "Figure":
        """A Plotly figure of the power to find this effect, against the clusters."""
        from plotly.graph_objects import Figure

        sizes = np.maximum(np.linspace(0.125, 2, 16) * self.clusters, 2 * self._trial.arms)
        clusters = np.unique(sizes.astype(np.int64)).tolist()
        powers = [self._trial.power(count, self.effect).power for count in clusters]
        plot = Figure(layout={"template": "simple_white", "showlegend": False, "colorway": COLOURS})
        plot.add_scatter(x=clusters, y=powers, mode="lines", name="Power")
        plot.add_scatter(x=[self.clusters], y=[self.power], mode="markers", marker_size=11, name="This test")
        plot.update_xaxes(title="Clusters, over all arms")
        return plot.update_yaxes(title=f"Power to find {self.effect:.3g}", range=[0, 1], tickformat=".0%")

    def _summary(self) -> Iterator[Block]:
        yield Paragraph(
            f"{self.clusters:,} clusters over {self._trial.arms} arms, about {self._reply.units:,} units, "
            f"find an effect of {self.effect:.3g} with a power of {self.power:.0%}. Clustering makes the "
            f"variance {self._reply.design_effect:.3g} times that of as many independent units."
        )
