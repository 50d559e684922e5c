"""What the demo prints."""

import math
from collections.abc import Mapping

from rich import box
from rich.console import Console
from rich.table import Table

from app.cli.demo.sessions import HIGH_DATA, Player, rollout_means
from app.studies.replies import Decision, Study
from app.studies.schemas import StudyRule
from mixwell.api.tuning_schemas import TuningResult

_BAR = 14


def introduce(console: Console, players: int, rule: str) -> None:
    console.print("A study on simulated video sessions", style="bold")
    console.print(
        f"Which of {players} video players should ship? A session's videos compete for its bandwidth, so "
        f"the players that fetch the most ({' and '.join(HIGH_DATA)}) gain at their neighbours' cost.\n"
        f"The rule: {rule}\n"
    )


def round_line(console: Console, study: Study, told: list[str] | None) -> list[str] | None:
    """Print the players that get traffic, if they are not those last `told`. Returns them."""
    if study.progress is None or study.stage != "running":
        return told
    latest = study.rounds[-1]
    shares = dict(zip(study.arms[1:], latest.shares[1:], strict=True))
    racing = [arm for arm, share in shares.items() if share]
    if racing != told:
        first, more = sorted(racing, key=lambda arm: -shares[arm])[:3], len(racing) - 3
        named = ", ".join(f"{arm} {shares[arm]:.0%}" for arm in first) + (
            f", {more} more" if more > 0 else ""
        )
        console.print(f"Round {latest.number:>2}, after {study.cost.clusters:>5,} sessions: {named}")
    return racing


def curve(console: Console, tuning: TuningResult) -> None:
    """The plain designs of the first grid, then the one chosen."""
    best, points = tuning.advised, {(p.rho_t, p.rho_within, p.estimator): p for p in tuning.curve}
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
    error = best.rmse_with_pilot_error or best.rmse
    console.print(f"Chosen: {_design(*chosen)}, with {best.estimator.upper()}, for an RMSE of {error:.3f}.")
    if best.rho_within is not None:
        console.print(
            "A grouped design mixes players of like appetite in a session, and keeps the rest apart."
        )


def conclude(
    console: Console, study: Study, plain: Mapping[str, Decision], players: Mapping[str, Player]
) -> None:
    assert study.rule is not None
    assert study.decision is not None
    truth = _effects("stalls", players)
    own = {"Main run": study.screening, "Validation": study.decision if study.validation else None}
    columns = {**(own if study.mode == "staged" else {"This study": study.decision}), **plain}
    table = _table("Player", "Truth", *columns)
    for arm in study.arms[1:]:
        table.add_row(arm, f"{truth[arm]:+.2f}", *(_cell(decision, arm) for decision in columns.values()))
    console.print("\nEffects on stalls a video, if every video had that player", style="bold")
    console.print(table)
    brief = " A player that got few sessions has a wide one, or none." if study.mode == "adaptive" else ""
    console.print(f"* fails the bitrate guardrail. Intervals hold together at 95%.{brief}")
    best = truly_best(study.rule, players)
    verdicts = _table("", "Sessions", "Decision", "Against the truth")
    for name, decision in {"This study": study.decision, **plain}.items():
        sessions = study.cost.clusters if decision is study.decision else decision.clusters
        verdicts.add_row(name, f"{sessions:,}", _outcome(decision), _judged(decision, best, truth))
    console.print(f"\nThe truly best player is {best}", style="bold")
    console.print(verdicts)
    console.print(study.status)


def truly_best(rule: StudyRule, players: Mapping[str, Player]) -> str:
    """The player with the fewest stalls under rollout, among those that keep the bitrate."""
    means, (guardrail,) = rollout_means(players), rule.goal.guardrails
    least = means["bitrate"]["control"] * (1 + guardrail.at_least / 100)
    return min((arm for arm in players if means["bitrate"][arm] >= least), key=means["stalls"].__getitem__)


def _effects(metric: str, players: Mapping[str, Player]) -> dict[str, float]:
    means = rollout_means(players)[metric]
    return {arm: mean - means["control"] for arm, mean in means.items()}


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
