"""Plotly figures, as plain data. static/plots.js adds the look that they share."""

from collections.abc import Sequence
from typing import Any

from app.analysis.datasets.logs.mirror import Activity
from app.analysis.live.history import ResultHistory
from app.dashboard import palette
from app.dashboard.terms import Vocabulary

Figure = dict[str, Any]


def plain(text: str) -> str:
    """Plotly reads labels as HTML, hover text as a template and $…$ as TeX. It decodes entities last."""
    return "".join(f"&#{ord(character)};" if character in "&<>%{}$" else character for character in text)


def band(x: Sequence[Any], low: Sequence[float], high: Sequence[float], colour: str, group: str) -> Figure:
    """The area between two lines, which is hidden with the line of its `group`."""
    shape = {"x": [*x, *x[::-1]], "y": [*low, *high[::-1]], "fill": "toself", "mode": "none"}
    hidden = {"hoverinfo": "skip", "showlegend": False, "legendgroup": group}
    return shape | hidden | {"fillcolor": palette.translucent(colour, 0.13)}


def over_time(past: ResultHistory, metric: str | None, arms: Sequence[str]) -> Figure | None:
    """A line and a band for each arm, or for those with the largest effects if the colours run out."""
    series: dict[str, list[tuple[str, float, tuple[float, float] | None]]] = {}
    for point in past.points:
        for e in point.effects:
            if e.metric == metric and e.estimate is not None:
                series.setdefault(e.arm, []).append(
                    (f"{point.at:%Y-%m-%d %H:%M:%S}", e.estimate, e.always_valid)
                )
    if max(map(len, series.values()), default=0) < 2:
        return None
    largest = sorted(series, key=lambda arm: -abs(series[arm][-1][1]))[: len(palette.ARMS)]
    data, reach = [], [0.0]
    for place, arm in enumerate(arm for arm in arms if arm in largest):
        colour, (times, estimates, intervals) = palette.ARMS[place], zip(*series[arm], strict=True)
        if known := [(time, *ends) for time, ends in zip(times, intervals, strict=True) if ends]:
            x, low, high = zip(*known, strict=True)
            data.append(band(x, low, high, colour, plain(arm)))
        line = {"color": colour, "width": 2, "dash": palette.DASHES[place % len(palette.DASHES)]}
        data.append({"name": plain(arm), "legendgroup": plain(arm), "x": times, "y": estimates, "line": line})
        data[-1]["mode"] = "lines"
        reach += [*estimates[len(estimates) // 4 :], *(intervals[-1] or ())]
    margin = 0.4 * (max(reach) - min(reach)) or 1  # the first intervals are far wider, and are cut off
    yaxis = {"range": [min(reach) - margin, max(reach) + margin], "zeroline": True, "hoverformat": ".3g"}
    xaxis = {"type": "date", "title": {"text": "UTC"}, "nticks": 6}
    layout = {"xaxis": xaxis, "yaxis": yaxis | {"title": {"text": "Effect"}}, "hovermode": "x unified"}
    return {"data": data, "layout": layout | {"showlegend": True}}


def exposures(activity: Activity, arms: Sequence[str], t: Vocabulary) -> Figure:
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
    yaxis = {"title": {"text": f"{plain(t.Units)} per {activity.step_name}"}, "hoverformat": ",d"}
    layout = {"barmode": "stack", "hovermode": "x unified", "showlegend": True}
    return {"data": data, "layout": layout | {"xaxis": xaxis | {"title": {"text": "UTC"}}, "yaxis": yaxis}}
