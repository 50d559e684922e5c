"""What the demo prints."""

import math
from collections.abc import Mapping

from rich import box
from rich.console import Console
from rich.table import Table

from app.cli.demo.sessions import ARMS, HIGH_DATA, Sessions, rollout_means
from app.studies.replies import Decision, Study
from app.studies.schemas import StudyRule
from mixwell.api.tuning_schemas import TuningResult

_BAR = 14


def introduce(console: Console, rule: str) -> None:
    console.print("A study on simulated video sessions", style="bold")
    console.print(
        f"Which of {len(ARMS)} video players should ship? A session's videos compete for its bandwidth, so "
        f"the players that fetch the most ({' and '.join(HIGH_DATA)}) gain at their neighbours' cost.\n"
        f"The rule: {rule}\n"
    )


def curve(console: Console, tuning: TuningResult) -> None:
    """The plain designs of the first grid, then the one chosen."""
    best, points = tuning.best, {(p.rho_t, p.rho_within, p.estimator): p for p in tuning.curve}
    plain = {(rho_t, None) for rho_t, within, _ in points if within is None and rho_t == round(rho_t, 2)}
    chosen = best.rho_t, best.rho_within
    designs = sorted(plain | {chosen}, key=lambda design: (design[1] is not None, design[0]))
    table = _table("Design (rho_t)", "DM bias", "noise", "RMSE", "", "LM RMSE")
    longest = max(points[*design, "dm"].rmse or 0 for design in designs)
    for design in designs:
        dm, lm = points[*design, "dm"], points[*design, "lm"]
        bar = "█" * math.ceil(_BAR * (dm.rmse or 0) / longest)
        cells = (_design(*design), *map(_figure, (dm.abs_bias, dm.sd, dm.rmse)), bar, _figure(lm.rmse))
        table.add_row(*cells, style="bold" if design == chosen else None)
    console.print("\nThe trade-off: error in the effect on stalls, as the pilot predicts it", style="bold")
    console.print(table)
    console.print(
        f"Chosen: {_design(*chosen)}, with {best.estimator.upper()}, for an RMSE of {best.rmse:.3f}."
    )
    if best.rho_within is not None:
        console.print(
            "A grouped design mixes players of like appetite in a session, and keeps the rest apart."
        )


def conclude(console: Console, study: Study, plain: Mapping[str, Decision], traffic: Sessions) -> None:
    assert study.rule is not None
    truth = _effects("stalls")
    columns = {
        "Main run": study.screening,
        "Validation": study.decision if study.validation else None,
        **plain,
    }
    table = _table("Player", "Truth", *columns)
    for arm in ARMS[1:]:
        table.add_row(arm, f"{truth[arm]:+.2f}", *(_cell(decision, arm) for decision in columns.values()))
    console.print("\nEffects on stalls a video, if every video had that player", style="bold")
    console.print(table)
    console.print(
        "* fails the bitrate guardrail. Intervals hold together at 95%. The last two columns each use all "
        f"{len(traffic.sizes):,} of the study's sessions ({int(traffic.sizes.sum()):,} videos)."
    )
    best = truly_best(study.rule)
    verdicts = _table("", "Decision", "Against the truth")
    for name, decision in {"This study": study.decision, **plain}.items():
        if decision is not None:
            verdicts.add_row(name, _outcome(decision), _judged(decision, best, truth))
    console.print(f"\nThe truly best player is {best}", style="bold")
    console.print(verdicts)
    console.print(study.status)


def truly_best(rule: StudyRule) -> str:
    """The player with the fewest stalls under rollout, among those that keep the bitrate."""
    means, (guardrail,) = rollout_means(), rule.goal.guardrails
    change = {arm: 100 * effect / means["bitrate"][ARMS[0]] for arm, effect in _effects("bitrate").items()}
    return min((arm for arm in ARMS if change[arm] >= guardrail.at_least), key=means["stalls"].__getitem__)


def _effects(metric: str) -> dict[str, float]:
    means = rollout_means()[metric]
    return {arm: mean - means[ARMS[0]] for arm, mean in means.items()}


def _table(*headers: str) -> Table:
    return Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def _design(rho_t: float, rho_within: float | None) -> str:
    if rho_within is not None:
        return f"grouped {rho_t:.3g}, {rho_within:.2g} within"
    return {0.0: "0: per video", 1.0: "1: per session"}.get(rho_t, f"{rho_t:.3g}")


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}"


def _cell(decision: Decision | None, arm: str) -> str:
    for judged in decision.arms if decision else ():
        stalls, bitrate = judged.effects
        if judged.arm == arm and stalls.estimate is not None and stalls.interval is not None:
            mark = "*" if bitrate.status == "failed" else ""
            return f"{stalls.estimate:+.2f} ±{stalls.interval[1] - stalls.estimate:.2f}{mark}"
    return ""


def _outcome(decision: Decision) -> str:
    return f"ship {decision.winner}" if decision.winner else decision.outcome.replace("_", " ")


def _judged(decision: Decision, best: str, truth: Mapping[str, float]) -> str:
    if decision.winner is None:
        return f"misses {best}"
    return (
        f"{'right' if decision.winner == best else 'wrong'}: stalls change by {truth[decision.winner]:+.2f}"
    )
