"""A tuning's result, laid out for a page."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from app.dashboard import formats, palette
from app.dashboard.charts import Figure, band, plain
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.terms import Vocabulary
from mixwell.api.tuning_schemas import Best, TuningResult
from mixwell.method.tuning.results import Point

_CURVE = (
    SheetColumn("rho_t", "Design", "mixing"),
    SheetColumn("rho_within", "Inside groups", "mixing"),
    SheetColumn("estimator", "Estimator", "estimator"),
    SheetColumn("loss_with_pilot_error", "Error", "number"),
    SheetColumn("loss", "If the pilot were exact", "number"),
    SheetColumn("rmse", "RMSE", "number"),
    SheetColumn("abs_bias", "Bias", "number"),
    SheetColumn("sd", "Noise", "number"),
    SheetColumn("band_low", "Band from", "number"),
    SheetColumn("band_high", "Band to", "number"),
    SheetColumn("coverage", "Coverage", "percent"),
    SheetColumn("win_share", "Wins", "percent"),
    SheetColumn("valid_rate", "Valid draws", "percent"),
    SheetColumn("eligible", "Eligible"),
    SheetColumn("reason", "Remark"),
)
_SENSITIVITY = (
    SheetColumn("description", "Suppose"),
    SheetColumn("loss", "Advised error", "number"),
    SheetColumn("best_loss", "Least error", "number"),
    SheetColumn("regret", "Ratio", "number"),
    SheetColumn("rho_t", "With the design", "mixing"),
    SheetColumn("rho_within", "Inside groups", "mixing"),
    SheetColumn("estimator", "Estimator", "estimator"),
)
_ARMS = (
    SheetColumn("arm", "Arm"),
    SheetColumn("effect", "Effect assumed", "number"),
    SheetColumn("bias", "Bias", "number"),
    SheetColumn("sd", "Noise", "number"),
    SheetColumn("rmse", "RMSE", "number"),
)
_WIDEST_LINEAR = 4  # past this ratio of errors the axis is logarithmic, or the dip would not show


@dataclass(frozen=True)
class TradeOff:
    result: TuningResult
    terms: Vocabulary

    @cached_property
    def curves(self) -> list[list[Point]]:
        """Each estimator's plain designs, then its grouped ones at the advised or the best `rho_within`."""
        points = [point for point in self.result.curve if point.loss is not None]
        grouped = min((p for p in points if p.rho_within is not None), key=_error, default=None)
        within = self.result.advised.rho_within
        within = grouped.rho_within if within is None and grouped else within
        curves = (
            [p for p in points if p.estimator == estimator and (self.inside_groups or p.rho_within == family)]
            for family in ([None] if self.inside_groups else dict.fromkeys([None, within]))
            for estimator in palette.ESTIMATORS
        )
        return [sorted(curve, key=self._x) for curve in curves if curve]

    @cached_property
    def inside_groups(self) -> bool:
        """Whether the candidates differ only in how they mix inside groups."""
        curve = self.result.curve
        return len({p.rho_t for p in curve}) == 1 and len({p.rho_within for p in curve}) > 1

    @property
    def advised(self) -> str:
        best = self.result.advised
        inside = "" if best.rho_within is None else f", {self.terms.mixing(best.rho_within)} inside groups"
        return self.terms.mixing(best.rho_t) + inside

    @property
    def figure(self) -> Figure:
        """Every candidate is in view, the design per unit too."""
        best, uniform = self.result.advised, self.result.cluster_uniform.loss
        x, y = self._x(best), _error(best)
        errors = [error for curve in self.curves for point in curve if (error := _error(point)) > 0] or [1]
        logarithmic = y > 0 and max(errors) > _WIDEST_LINEAR * min(errors)
        low, high, at = (math.log10(e) if logarithmic else e for e in (min(errors), max(errors), y))
        room = high - low or 0.1 * abs(high) or 1
        data = [shape for curve in self.curves for shape in self._band(curve)] + list(
            map(self._line, self.curves)
        )
        ring = {"symbol": "circle-open", "size": 20, "color": "#14181f", "line": {"width": 2.5}}
        data.append({"x": [x], "y": [y], "mode": "markers", "marker": ring, "name": "Advised"})
        data[-1] |= {"hoverinfo": "skip", "showlegend": False, "cliponaxis": False}
        if uniform is not None:
            line = {"color": palette.CONTROL, "width": 1, "dash": "dot"}
            data.append({"x": [0, 1], "y": [uniform] * 2, "mode": "lines", "line": line, "hoverinfo": "skip"})
            data[-1]["name"] = plain(f"A plain test per {self.terms.cluster}")
        label = {
            "x": x,
            "y": at,
            "text": "Advised",
            "font": {"weight": 600},
            "showarrow": False,
            "yshift": -22,
        }
        title = "Error" + (f" in {plain(self.result.metric)}" if self.result.metric else "")
        yaxis: Figure = {"range": [low - 0.16 * room, high + 0.05 * room], "title": {"text": title}}
        if logarithmic:
            yaxis |= {"type": "log", "dtick": "D2", "minorloglabels": "complete"}
        return {"data": data, "layout": {"xaxis": self._axis, "yaxis": yaxis, "annotations": [label]}}

    @property
    def split(self) -> Figure | None:
        """DM's bias and its noise, in the family of designs that the advice came from."""
        within = self.result.advised.rho_within
        family = (c for c in self.curves if self.inside_groups or c[0].rho_within == within)
        curve = next((curve for curve in family if curve[0].estimator == "dm"), None)
        if curve is None:
            return None
        lines = {
            "Error": ([p.rmse for p in curve], {"color": palette.ESTIMATORS["dm"], "width": 2.5}),
            "Bias": ([p.abs_bias for p in curve], {"color": "#14181f", "width": 1.5, "dash": "dash"}),
            "Noise": ([p.sd for p in curve], {"color": palette.CONTROL, "width": 2, "dash": "dot"}),
        }
        shared = {"x": list(map(self._x, curve)), "mode": "lines"}
        data = [shared | {"name": name, "y": y, "line": line} for name, (y, line) in lines.items()]
        yaxis = {"rangemode": "tozero", "hoverformat": ".3g"}
        return {"data": data, "layout": {"xaxis": self._axis, "yaxis": yaxis, "hovermode": "x unified"}}

    @property
    def sheets(self) -> Iterator[Sheet]:
        points = [
            vars(point)
            | dict(zip(("band_low", "band_high"), point.band or (None, None), strict=True))
            | {"abs_bias": _bias(point)}
            for point in self.result.curve
        ]
        yield Sheet(
            "curve", "Every candidate", _CURVE, [[p[column.name] for column in _CURVE] for p in points]
        )
        yield Sheet.of("sensitivity", "Sensitivity", _SENSITIVITY, self.result.sensitivity)
        columns = [c for c in _ARMS if c.name != "bias" or self.result.advised.estimator == "dm"]
        yield Sheet.of("errors", "Each arm under the advised design", columns, self.result.effects)

    @property
    def _axis(self) -> Figure:
        ends = [plain(f"Per {word}") for word in (self.terms.unit, self.terms.cluster)]
        ticks = {"tickvals": [0, 0.25, 0.5, 0.75, 1], "ticktext": [ends[0], "75%", "50%", "25%", ends[1]]}
        title = "Mixing inside groups" if self.inside_groups else "Mixing"
        return ticks | {"range": [-0.06, 1.08], "title": {"text": title}}

    def _x(self, point: Point | Best) -> float:
        return point.rho_within if self.inside_groups and point.rho_within is not None else point.rho_t

    def _name(self, first: Point) -> str:
        if first.rho_within is None or self.inside_groups:
            return formats.ESTIMATORS[first.estimator]
        inside = plain(self.terms.mixing(first.rho_within))
        return f"{formats.SHORT_ESTIMATORS[first.estimator]}, {inside} inside groups"

    def _line(self, curve: list[Point]) -> Figure:
        first = curve[0]
        colour, symbol = palette.ESTIMATORS[first.estimator], palette.SYMBOLS[first.estimator]
        return {
            "name": self._name(first),
            "legendgroup": self._name(first),
            "x": list(map(self._x, curve)),
            "y": list(map(_error, curve)),
            "customdata": [
                [plain(self.terms.mixing(self._x(p))), formats.number(_bias(p)), formats.number(p.sd)]
                for p in curve
            ],
            "hovertemplate": "%{customdata[0]}<br>error %{y:.3g}<br>"
            "bias %{customdata[1]}, noise %{customdata[2]}",
            "mode": "lines+markers",
            "line": {"color": colour, "width": 2.5, "dash": "solid" if first.rho_within is None else "dash"},
            "marker": {"size": 7, "symbol": [symbol if p.eligible else f"{symbol}-open" for p in curve]},
        }

    def _band(self, curve: list[Point]) -> list[Figure]:
        known = [(self._x(point), *point.band) for point in curve if point.band]
        if not known:
            return []
        x, low, high = zip(*known, strict=True)
        return [band(x, low, high, palette.ESTIMATORS[curve[0].estimator], self._name(curve[0]))]


def _error(point: Point | Best) -> float:
    """What the advice minimises. A result stored by release 0.1.0 has only `loss`."""
    return point.loss_with_pilot_error or point.loss or 0


def _bias(point: Point) -> float | None:
    """Only DM's is estimated. The others' is zero because the model is assumed to hold."""
    return point.abs_bias if point.estimator == "dm" else None
