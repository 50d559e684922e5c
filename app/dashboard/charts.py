"""Plotly figures, as plain data. static/plots.js adds the look that they share."""

from collections.abc import Sequence
from typing import Any

from app.dashboard import formats, palette
from app.dashboard.activity import Activity
from mixwell.api.tuning_schemas import TuningResult
from mixwell.method.tuning.results import Point

Figure = dict[str, Any]

_RHO_AXIS = {
    "range": [-0.03, 1.03],
    "tickvals": [0, 0.25, 0.5, 0.75, 1],
    "title": {"text": "rho_t: from each unit on its own (0) to whole clusters (1)"},
}
_HEADROOM = 1.6  # times the cluster-uniform error. LM's soars near 0, and would flatten the rest


def plain(text: str) -> str:
    """Plotly reads labels as HTML, hover text as a template and $…$ as TeX. It decodes entities last."""
    return "".join(f"&#{ord(character)};" if character in "&<>%{}$" else character for character in text)


def trade_off(result: TuningResult) -> Figure:
    best, uniform = result.best, result.cluster_uniform.loss
    curves = _curves(result)
    data = [band for curve in curves for band in _band(curve)] + [_line(curve) for curve in curves]
    ring = {"symbol": "circle-open", "size": 20, "color": "#14181f", "line": {"width": 2.5}}
    data.append({"x": [best.rho_t], "y": [best.loss], "mode": "markers", "marker": ring, "name": "Chosen"})
    data[-1] |= {"hoverinfo": "skip", "showlegend": False, "cliponaxis": False}
    top = _top(result, curves)
    least = min(point.band[0] if point.band else point.loss or 0 for curve in curves for point in curve)
    # From zero, the dip that is being chosen would barely show. This leaves room for the label beneath it.
    bottom = max(0, least - 0.3 * (top - least))
    chosen = f"Chosen: rho_t {formats.short(best.rho_t)}<br>with {formats.SHORT_ESTIMATORS[best.estimator]}"
    chosen += "" if best.rho_within is None else ", grouped"
    side = "left" if best.rho_t < 0.3 else "right" if best.rho_t > 0.7 else "center"
    label = {"x": best.rho_t, "y": best.loss, "text": chosen, "xanchor": side, "font": {"weight": 600}}
    label |= {
        "showarrow": False,
        "yshift": -32 if best.loss - bottom > 0.18 * (top - bottom) else 32,
        "bgcolor": "#ffffffd9",
    }
    if uniform is not None:
        line = {"color": palette.CONTROL, "width": 1, "dash": "dot"}
        data.append({"x": [0, 1], "y": [uniform] * 2, "mode": "lines", "line": line, "hoverinfo": "skip"})
        data[-1]["name"] = "Cluster-uniform DM"
    title = "RMSE" if result.objective == "mean" else f"RMSE, {result.objective}"
    yaxis = {
        "range": [bottom, top],
        "title": {"text": title + (f" of {plain(result.metric)}" if result.metric else "")},
    }
    return {"data": data, "layout": {"xaxis": _RHO_AXIS, "yaxis": yaxis, "annotations": [label]}}


def splits(result: TuningResult) -> list[tuple[str, Figure]]:
    """For each estimator, its bias and its noise, in the family of designs that the choice came from."""
    family = [curve for curve in _curves(result) if curve[0].rho_within == result.best.rho_within]
    top = _top(result, family, 2 * _HEADROOM)
    return [(formats.ESTIMATORS[curve[0].estimator], _split(curve, top)) for curve in family]


def exposures(activity: Activity, arms: Sequence[str]) -> Figure:
    """Bars stacked by arm while each can have a colour of its own, and their total after that."""
    colours = (palette.CONTROL, *palette.ARMS)
    if len(arms) <= len(colours):
        series = [(plain(arm), [row[m] for row in activity.counts], colours[m]) for m, arm in enumerate(arms)]
    else:
        series = [(f"All {len(arms)} arms", [sum(row) for row in activity.counts], palette.ARMS[0])]
    times = [f"{start:%Y-%m-%d %H:%M}" for start in activity.starts]
    milliseconds = activity.step.total_seconds() * 1000
    bar = {"type": "bar", "x": times, "width": 0.9 * milliseconds, "offset": 0.05 * milliseconds}
    data = [
        bar
        | {"y": counts, "name": name, "marker": {"color": colour, "line": {"color": "#fff", "width": 0.5}}}
        for name, counts, colour in series
    ]
    # Room for a dozen bars, or the first would fill the plot.
    end = max(activity.starts[-1] + activity.step, activity.starts[0] + 12 * activity.step)
    xaxis = {"type": "date", "range": [times[0], f"{end:%Y-%m-%d %H:%M}"], "showgrid": False, "nticks": 6}
    yaxis = {"title": {"text": f"Units per {activity.step_name}"}, "hoverformat": ",d"}
    layout = {"barmode": "stack", "hovermode": "x unified", "showlegend": True}
    return {"data": data, "layout": layout | {"xaxis": xaxis | {"title": {"text": "UTC"}}, "yaxis": yaxis}}


def _curves(result: TuningResult) -> list[list[Point]]:
    """Each estimator's plain designs, then its grouped ones at the best `rho_within`."""
    points = [point for point in result.curve if point.loss is not None]
    grouped = min((p for p in points if p.rho_within is not None), key=lambda p: p.loss or 0, default=None)
    within = result.best.rho_within if result.best.rho_within is not None else grouped and grouped.rho_within
    curves = (
        [point for point in points if (point.estimator, point.rho_within) == (estimator, rho_within)]
        for rho_within in dict.fromkeys([None, within])
        for estimator in palette.ESTIMATORS
    )
    return [curve for curve in curves if curve]


def _top(result: TuningResult, curves: list[list[Point]], headroom: float = _HEADROOM) -> float:
    highest = max(point.band[1] if point.band else point.loss or 0 for curve in curves for point in curve)
    reference = max(result.cluster_uniform.loss or 0, 1.1 * result.best.loss)
    return max(min(1.05 * highest, headroom * reference), 1.15 * reference) or 1


def _name(first: Point) -> str:
    if first.rho_within is None:
        return formats.ESTIMATORS[first.estimator]
    return f"{formats.SHORT_ESTIMATORS[first.estimator]}, grouped (rho_within {first.rho_within:g})"


def _line(curve: list[Point]) -> Figure:
    first = curve[0]
    colour, symbol = palette.ESTIMATORS[first.estimator], palette.SYMBOLS[first.estimator]
    return {
        "name": _name(first),
        "legendgroup": _name(first),
        "x": [point.rho_t for point in curve],
        "y": [point.loss for point in curve],
        "customdata": [[formats.number(p.abs_bias), formats.number(p.sd)] for p in curve],
        "hovertemplate": "rho_t %{x}<br>RMSE %{y:.3g}<br>bias %{customdata[0]}, noise %{customdata[1]}",
        "mode": "lines+markers",
        "line": {"color": colour, "width": 2.5, "dash": "solid" if first.rho_within is None else "dash"},
        "marker": {"size": 7, "symbol": [symbol if point.eligible else f"{symbol}-open" for point in curve]},
    }


def _band(curve: list[Point]) -> list[Figure]:
    known = [(point.rho_t, *point.band) for point in curve if point.band]
    if not known:
        return []
    rho_t, low, high = zip(*known, strict=True)
    colour = palette.translucent(palette.ESTIMATORS[curve[0].estimator], 0.13)
    shape = {"x": [*rho_t, *rho_t[::-1]], "y": [*low, *high[::-1]], "fill": "toself", "fillcolor": colour}
    return [
        shape | {"mode": "none", "hoverinfo": "skip", "showlegend": False, "legendgroup": _name(curve[0])}
    ]


def _split(curve: list[Point], top: float) -> Figure:
    colour = palette.ESTIMATORS[curve[0].estimator]
    lines = {
        "RMSE": ([point.rmse for point in curve], {"color": colour, "width": 2.5}),
        "Bias": ([point.abs_bias for point in curve], {"color": "#14181f", "width": 1.5, "dash": "dash"}),
        "Noise": ([point.sd for point in curve], {"color": palette.CONTROL, "width": 2, "dash": "dot"}),
    }
    rho_t = [point.rho_t for point in curve]
    data = [
        {"name": name, "x": rho_t, "y": y, "mode": "lines", "line": line} for name, (y, line) in lines.items()
    ]
    xaxis, yaxis = (
        _RHO_AXIS | {"title": {"text": "rho_t"}},
        {"range": [-0.02 * top, top], "hoverformat": ".3g"},
    )
    return {"data": data, "layout": {"xaxis": xaxis, "yaxis": yaxis, "hovermode": "x unified"}}
