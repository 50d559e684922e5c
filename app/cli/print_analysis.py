"""An analysis in a terminal."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict

from rich import box
from rich.table import Table

from app.cli.terminal import Screen
from mixwell.method.estimation.results import Analysis, Effect, MetricResult, SampleRatio, WaldTest
from mixwell.method.notice import Notice

_NAMES = {"dm": "DM", "lm": "LM", "dm_corrected": "DM corr."}
_NONE = "n/a"


def print_json(analysis: Analysis) -> None:
    print(json.dumps(asdict(analysis), indent=2, allow_nan=False))


def print_tables(analysis: Analysis) -> None:
    screen = Screen()
    screen.say(f"{analysis.units:,} units in {analysis.clusters:,} clusters. Control is {analysis.arms[0]}.")
    screen.say(
        f"Rollout effects, with {analysis.variance.upper()} errors. {_ratio(analysis.checks.sample_ratio)}"
    )
    for name, result in analysis.metrics.items():
        screen.say()
        screen.say(name, "bold")
        screen.print(_table(result.effects, analysis.level, screen))
        screen.say(_diagnostics(result))
        for segment in result.segments:
            screen.say()
            value = "none" if segment.value is None else segment.value
            screen.say(
                f"{name}, where {analysis.segment} is {value} ({segment.clusters:,} clusters)", "italic"
            )
            screen.print(_table(segment.effects, analysis.level, screen))
        for line in (*_reasons(result), *_messages(analysis.notices, name)):
            screen.bullet(line)
    if general := _messages(analysis.notices, None):
        screen.say()
        screen.say("Notices", "bold")
        for line in general:
            screen.bullet(line)


def _table(effects: Sequence[Effect], level: float, screen: Screen) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Arm", overflow="fold")
    table.add_column("Estimator", overflow="fold")
    for heading in ("Effect", "Error", f"{100 * (1 - level):.10g}% interval", "Change", "p (Holm)"):
        table.add_column(heading, justify="right", overflow="fold")
    arms = list(dict.fromkeys(row.arm for row in effects))
    for row in sorted(effects, key=lambda row: arms.index(row.arm)):
        interval = (
            _NONE if row.interval is None else " to ".join(_number(end, row.se) for end in row.interval)
        )
        table.add_row(
            screen.plain(row.arm),
            "LM as DM" if row.fallback else _NAMES[row.estimator],
            _number(row.estimate, row.se),
            _number(row.se, row.se),
            interval,
            _NONE if row.percent.estimate is None else f"{_number(row.percent.estimate, row.percent.se, 2)}%",
            _p(row.p_holm),
        )
    return table


def _number(value: float | None, error: float | None = None, digits: int = 3) -> str:
    """To the decimal place of the error's first few digits."""
    if value is None:
        return _NONE
    if error is None or not 1e-7 < error < 1e9 or abs(value) > 1e12:
        return f"{value:.4g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(error)))}f}"


def _p(value: float | None) -> str:
    return _NONE if value is None else "<0.0001" if value < 1e-4 else f"{value:.2g}"


def _ratio(ratio: SampleRatio) -> str:
    if ratio.passed is None:
        return "Sample ratio: not checked without --share."
    return f"Sample ratio: {'passed' if ratio.passed else 'FAILED'} (p {_p(ratio.p_value)})."


def _diagnostics(result: MetricResult) -> str:
    tests: dict[str, WaldTest] = {"Spillover": result.spillover, "Linearity": result.linearity}
    figures = [f"Control mean {_number(result.arms[0].mean)}."]
    if (rho_u := result.variance_components.rho_u) is not None:
        figures.append(f"Correlation within clusters {rho_u:.3f}.")
    figures += [
        f"{name} test p {_p(test.p_value)}." for name, test in tests.items() if test.p_value is not None
    ]
    return " ".join(figures)


def _reasons(result: MetricResult) -> list[str]:
    rows = [*result.effects, *(row for segment in result.segments for row in segment.effects)]
    reasons = (row.unavailable or row.percent.unavailable for row in rows)
    return [f"{_NONE}: {reason}" for reason in dict.fromkeys(reasons) if reason]


def _messages(notices: Sequence[Notice], metric: str | None) -> list[str]:
    return [notice.message for notice in notices if notice.metric == metric]
