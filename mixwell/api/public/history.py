"""The report of an experiment's effects over time."""

import copy
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mixwell.api.public.report import COLOURS, Block, Paragraph, Report, TextTable, figure, plot_text
from mixwell.data.files.names import listed
from mixwell.errors import Invalid

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_FIGURES = ("estimate", "se", "always_valid_low", "always_valid_high")
_COLUMNS = pa.schema(
    {"at": pa.timestamp("us", "UTC"), "clusters": pa.int64(), "metric": pa.string(), "arm": pa.string()}
    | dict.fromkeys(_FIGURES, pa.float64())
)
_SHOWN = 5  # times, in the summary


class HistoryReport(Report):
    """The difference in means at each refresh of an experiment's results."""

    def __init__(self, reply: dict[str, Any]) -> None:
        self._reply = reply

    def to_dict(self) -> dict[str, Any]:
        """The history as `GET /v1/experiments/KEY/results/history` gives it."""
        return copy.deepcopy(self._reply)

    def to_arrow(self) -> pa.Table:
        """A row for each time, metric and arm, oldest first, with the always-valid interval."""
        rows = []
        for point in self._reply["points"]:
            when = {"at": datetime.fromisoformat(point["at"]), "clusters": point["clusters"]}
            for effect in point["effects"]:
                low, high = effect["always_valid"] or (None, None)
                rows.append(effect | when | {"always_valid_low": low, "always_valid_high": high})
        return pa.Table.from_pylist(rows, _COLUMNS)

    def plot(self, metric: str | None = None) -> "Figure":
        """A Plotly figure of each arm's effect on one metric, by default the first, with its interval."""
        from plotly.graph_objects import Figure

        rows = self.to_arrow().to_pylist()
        known = list(dict.fromkeys(row["metric"] for row in rows))
        if not known or metric not in (None, *known):
            raise Invalid(f"The history has {listed(known) or 'no effects yet'}.", "metric")
        metric, plot = metric or known[0], Figure(layout={"template": "simple_white"})
        for index, arm in enumerate(dict.fromkeys(row["arm"] for row in rows)):
            own = [row for row in rows if (row["metric"], row["arm"]) == (metric, arm)]
            shared = {"x": [row["at"] for row in own], "name": plot_text(arm), "legendgroup": str(index)}
            colour = COLOURS[index % len(COLOURS)]
            plot.add_scatter(**shared, y=[row["estimate"] for row in own], line_color=colour)
            for end in _FIGURES[2:]:
                line = {"color": colour, "dash": "dot", "width": 1}
                plot.add_scatter(**shared, y=[row[end] for row in own], line=line, showlegend=False)
        plot.add_hline(0, line_color="gray", line_width=1)
        return plot.update_yaxes(title=f"Effect on {plot_text(metric)}, with always-valid intervals")

    def _summary(self) -> Iterator[Block]:
        points, rows = self._reply["points"], self.to_arrow().to_pylist()
        yield Paragraph(
            f"Results of {self._reply['experiment']} over time, {len(points)} in all. The effects are "
            "differences in means, which spillover biases where clusters mix the arms."
        )
        latest = list(dict.fromkeys(row["at"] for row in rows))[-_SHOWN:]
        cells = [
            [f"{row['at']:%Y-%m-%d %H:%M}", row["metric"], row["arm"], f"{row['clusters']:,}"]
            + [figure(row[name], row["se"]) for name in _FIGURES]
            for row in rows
            if row["at"] in latest
        ]
        if cells:
            yield TextTable(("UTC", "Metric", "Arm", "Clusters", "Effect", "Error", "Low", "High"), cells, 3)
