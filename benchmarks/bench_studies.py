"""Whether a study keeps its promises, in simulation: the power of validations, and the level of claims."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from app.cli.demo.sessions import LOAD_POWER, Player, Sessions
from benchmarks.report import Figure, at_most
from benchmarks.simulated_cells import skewed_sizes
from mixwell.data.memory import table_of_units
from mixwell.method.decision.power import Trial
from mixwell.method.decision.rule import ArmEffects, Estimate, Goal, Rule, SegmentVerdict, apply_rule, decide
from mixwell.method.decision.validation import MainRunSummary, needs
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.design.library import Library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.kernel import estimate_dm_batch
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import Analysis
from mixwell.method.runner import Inline
from mixwell.method.tuning.plan import Sizes

RULE = Rule(Goal("stalls", "lower"), level=0.05)
# Each stalls exactly as often as control under rollout, and the hungrier it is the better it looks in a mix.
NO_BETTER = {
    f"x{appetite}": Player(appetite, appetite**-LOAD_POWER, 1.0) for appetite in (1, 0.8, 1.3, 1.6, 2)
}
# Arms, rho_u and the effect in standard deviations: from a few dozen clusters to a few thousand.
POWER_SETTINGS = [(arms, rho_u, effect) for arms in (2, 4) for rho_u in (0.02, 0.3) for effect in (0.1, 0.3)]


def reached_power(trial: Trial, effect: float, clusters: int, runs: int, rng: np.random.Generator) -> float:
    """How often the decision rule passes the one arm that has the effect."""
    rule, passed = Rule(Goal("y", "higher"), trial.level), 0
    for _ in range(runs // 100):
        size = rng.choice(trial.sizes.values, (100, clusters), p=trial.sizes.chances)
        arm = rng.integers(trial.arms, size=size.shape)
        total = size * rng.normal(effect * (arm == 1), np.sqrt(trial.tau2 + trial.sigma2 / size))
        cells = arm[..., None] == np.arange(trial.arms)
        found = estimate_dm_batch(cells * size[..., None], cells * total[..., None])
        for value, se, df in zip(found.estimate[:, 0], found.se[:, 0], found.df[:, 0], strict=True):
            evidence = ArmEffects(Estimate(value, se, df) if np.isfinite(se) else None)
            passed += decide(rule, {"arm": evidence}, trial.arms - 1).outcome == "ship"
    return passed / runs


def _experiment(
    players: dict[str, Player], rho_t: float, clusters: int, rng: np.random.Generator
) -> tuple[list[SegmentVerdict], Analysis]:
    sessions = Sessions.draw(clusters, rng)
    arms = sessions.randomize(_library(len(players), rho_t), rng)
    table = table_of_units(list(players), sessions.session, arms, sessions.watch(arms, rng, players))
    analysis = analyse(table, EstimationOptions(RULE.goal.metrics), runner=Inline())
    return apply_rule(RULE, analysis, "dm"), analysis


@cache
def _library(arms: int, rho_t: float) -> Library:
    return build_library(DesignSpec((1.0,) * arms, (rho_t,)))


def false_claims(studies: int, rho_t: float) -> tuple[float, float]:
    """The shares of studies whose main run, and whose validation, claims a gain where there is none."""
    screened = validated = 0
    for seed in range(studies):
        rng = np.random.default_rng(seed)
        screening = MainRunSummary.of(*_experiment(NO_BETTER, rho_t, 1000, rng))
        if finalists := screening.finalists:
            clusters = max(need.clusters for need in needs(RULE, screening, finalists, power=0.8))
            players = {arm: NO_BETTER[arm] for arm in ("x1", *finalists)}
            screened += 1
            validated += _experiment(players, 1, clusters, rng)[0][0].verdict.outcome == "ship"
    return screened / studies, validated / studies


def _power(name: str, sizes: Sizes, quick: bool) -> Figure:
    rng, reached, planned = np.random.default_rng(0), [], []
    for arms, rho_u, effect in POWER_SETTINGS[1:2] if quick else POWER_SETTINGS:
        trial = Trial(arms, 1 - rho_u, rho_u, sizes)
        planned.append(trial.clusters(effect, 0.8).clusters)
        reached.append(reached_power(trial, effect, planned[-1], 500 if quick else 5000, rng))
    what = f"Power when sized for 80%, {name}, at {min(planned)} to {max(planned)} clusters"
    low, high = min(reached), max(reached)
    return Figure(what, f"{low:.1%} to {high:.1%}", "77% to 85%", low >= 0.77 and high <= 0.85)


def _claims(studies: int) -> Iterator[Figure]:
    for rho_t in (0.5, 0.8):
        screened, validated = false_claims(studies, rho_t)
        what = f"{studies} studies with no better arm, main run at rho_t {rho_t:g}"
        yield Figure(f"{what}: screening claims", f"{screened:.3g}")
        yield at_most(f"{what}: validated claims", validated, RULE.level)


def run(quick: bool) -> Iterable[Figure]:
    yield _power("equal sizes", Sizes.of([50]), quick)
    kind, skewed = skewed_sizes()
    yield _power(f"{kind} sizes", Sizes.of(skewed), quick)
    yield from _claims(20 if quick else 1000)
