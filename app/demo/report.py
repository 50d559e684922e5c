"""What the demo prints."""

from collections.abc import Mapping

from rich import box
from rich.console import Console
from rich.table import Table

from app.core.tuning.results import Point
from app.demo.sessions import ARMS, HIGH_DATA, Sessions, rollout_means
from app.studies.replies import Decision, Study
from app.studies.schemas import RuleRequest
from app.tunings.schemas import TuningResult

_BAR = 24


def introduce(console: Console, rule: str) -> None:
    console.print("A study on simulated video sessions", style="bold")
    console.print(
        f"Which of {len(ARMS)} video players should ship? A session's videos compete for its bandwidth, so "
        f"the players that fetch the most ({' and '.join(HIGH_DATA)}) gain at their neighbours' cost.\n"
        f"The rule: {rule}\n"
    )


def curve(console: Console, tuning: TuningResult) -> None:
    """Each design's better estimator: plain designs over rho_t, then the best of the grouped ones."""
    best, shown = tuning.best, dict[tuple[float, float | None], Point]()
    ranked = sorted(
        (point for point in tuning.curve if point.rmse is not None), key=lambda point: point.rmse or 0
    )
    for point in ranked:
        chosen = (point.rho_t, point.rho_within) == (best.rho_t, best.rho_within)
        if chosen or (point.rho_within is None and point.rho_t == round(point.rho_t, 2)):
            shown.setdefault((point.rho_t, point.rho_within), point)
    table = _table("Design (rho_t)", "Estimator", "Bias", "Noise", "RMSE", "")
    longest = max(point.rmse or 0 for point in shown.values())
    for design in sorted(shown, key=lambda design: (design[1] is not None, design[0])):
        point, chosen = shown[design], design == (best.rho_t, best.rho_within)
        figures = (f"{figure:.3f}" for figure in (point.abs_bias, point.sd, point.rmse))
        bar = "█" * round(_BAR * (point.rmse or 0) / longest) + (" chosen" if chosen else "")
        table.add_row(
            _design(point), point.estimator.upper(), *figures, bar, style="bold" if chosen else None
        )
    console.print("\nThe trade-off: error in the effect on stalls, as the pilot predicts it", style="bold")
    console.print(table)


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


def truly_best(rule: RuleRequest) -> str:
    """The player with the fewest stalls under rollout, among those that keep the bitrate."""
    means, (guardrail,) = rollout_means(), rule.goal.guardrails
    change = {arm: 100 * effect / means["bitrate"][ARMS[0]] for arm, effect in _effects("bitrate").items()}
    return min((arm for arm in ARMS if change[arm] >= guardrail.at_least), key=means["stalls"].__getitem__)


def _effects(metric: str) -> dict[str, float]:
    means = rollout_means()[metric]
    return {arm: mean - means[ARMS[0]] for arm, mean in means.items()}


def _table(*headers: str) -> Table:
    return Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def _design(point: Point) -> str:
    if point.rho_within is not None:
        return f"grouped {point.rho_t:.2g}, {point.rho_within:.2g} within"
    return {0.0: "0: per video", 1.0: "1: per session"}.get(point.rho_t, f"{point.rho_t:.3g}")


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
