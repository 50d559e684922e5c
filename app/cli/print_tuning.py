"""A tuning in a terminal."""

import json
import math

from rich import box
from rich.table import Table

from app.cli.terminal import Screen
from mixwell.api.tuning_schemas import TuningResult
from mixwell.method.tuning.results import Point

_BAR = 12
_BAR_RANGE = 4  # a full bar is this many times the best loss


def print_json(result: TuningResult) -> None:
    print(json.dumps(result.model_dump(mode="json"), indent=2, allow_nan=False))


def print_report(result: TuningResult) -> None:
    screen = Screen()
    plan, how = (
        result.plan,
        f"{result.replications or 0:,} replications" if result.replications else "the closed form",
    )
    metric = "" if result.metric is None else f" in {result.metric}"
    screen.say(
        f"Error{metric} for {plan.clusters:,} clusters of {plan.size_mean:.4g} units on average, by {how}."
    )
    screen.print(_curve(result))
    screen.say(
        "* chosen; x leaves an arm empty too often. Each design shows its best estimator; --json has all.",
        "dim",
    )
    screen.say()
    screen.say("If the model is off", "bold")
    for scenario in result.sensitivity:
        screen.bullet(f"{scenario.description}: {scenario.regret:.2f} times the best design's error")
    screen.say()
    screen.say("Advice", "bold")
    screen.say(result.advice.text)
    for notice in result.notices:
        screen.bullet(notice.message)
    screen.say()
    screen.say("To deploy it, POST this to /v1/designs:")
    screen.print(json.dumps(result.design), soft_wrap=True)


def _curve(result: TuningResult) -> Table:
    shown: dict[tuple[float, float | None], Point] = {}
    wins: dict[tuple[float, float | None], float] = {}
    for point in sorted(result.curve, key=lambda point: (point.loss is None, point.loss)):
        design = point.rho_t, point.rho_within
        shown.setdefault(design, point)
        wins[design] = wins.get(design, 0) + (point.win_share or 0)
    grouped, piloted = any(within is not None for _, within in shown), result.stability is not None
    loss = "RMSE" if result.objective == "mean" else f"RMSE, {result.objective}"
    headings = [
        "",
        "rho_t",
        *["within"] * grouped,
        "Estimator",
        loss,
        "Bias",
        "SD",
        "Covers",
        *["Wins"] * piloted,
    ]
    digits = f",.{max(0, 2 - math.floor(math.log10(result.best.loss or 1)))}f"
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("")
    for design in dict.fromkeys((point.rho_t, point.rho_within) for point in result.curve):
        point, chosen = shown[design], design == (result.best.rho_t, result.best.rho_within)
        length = min((point.loss or 0) / max(result.best.loss, 1e-300) / _BAR_RANGE, 1) * _BAR
        table.add_row(
            "*" if chosen else "" if point.eligible else "x",
            f"{point.rho_t:g}",
            *[_figure(point.rho_within, "g")] * grouped,
            point.estimator,
            *(_figure(value, digits) for value in (point.loss, point.abs_bias, point.sd)),
            _figure(point.coverage, ".0%"),
            *[f"{wins[design]:.0%}"] * piloted,
            "#" * round(length),
            style="bold" if chosen else None,
        )
    return table


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
