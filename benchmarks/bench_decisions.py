"""Whether a harmful or useless arm is ever confirmed, on simulated sessions that break the working model."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.report import Figure, at_most
from benchmarks.simulated_cells import skewed_sizes
from benchmarks.simulated_studies import arms_of_units, cells_of_units
from mixwell.method.arrays import Floats, Ints
from mixwell.method.decision.adaptive.policy import AdaptiveRule
from mixwell.method.decision.adaptive.simulate import simulate_study
from mixwell.method.decision.rule import ArmEffects, Direction, Estimate, Goal, Rule, apply_rule, decide
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import Cells, table_of_cells
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import Analysis
from mixwell.method.metric import as_metric
from mixwell.method.runner import Inline

Rng = np.random.Generator
_sizes = cache(skewed_sizes)


@dataclass(frozen=True)
class Videos:
    """The videos that sessions would play if nobody left."""

    session: Ints
    position: Ints  # in its session, from 0
    arm: Ints

    def per_session(self, values: Floats) -> Floats:
        return values[self.session]

    @property
    def sessions(self) -> int:
        return int(self.session[-1]) + 1


# Each video's outcome: NaN where it has none, and infinite where it is never played.
Outcomes = Callable[[Videos, Rng], Floats]


def _stalls(videos: Videos, change: Floats, rng: Rng) -> Floats:
    rates = videos.per_session(rng.gamma(4, 0.125, videos.sessions))
    return np.asarray(rng.poisson(rates * (1 + change)), dtype=np.float64)


def drives_viewers_away(videos: Videos, rng: Rng) -> Floats:
    """The arm stalls 5% more, and 30% leave after a stall in place of 10%."""
    treated, count = videos.arm == 1, len(videos.arm)
    stalls = rng.random(count) < videos.per_session(rng.beta(0.5, 4.5, videos.sessions)) * (
        1 + 0.05 * treated
    )
    left = stalls & (rng.random(count) < 0.1 + 0.2 * treated)
    before = np.cumsum(left) - left
    return np.where(before == before[np.arange(count) - videos.position], stalls, np.inf)


def hurts_later(videos: Videos, rng: Rng) -> Floats:
    """The arm helps a session's first ten videos and hurts the rest, for 9% more stalls in all."""
    sizes = _sizes()[1]
    early = np.minimum(sizes, 10).sum() / sizes.sum()
    change = np.where(videos.position < 10, -0.3, (0.09 + 0.3 * early) / (1 - early)) * (videos.arm == 1)
    return _stalls(videos, change, rng)


def zero_inflated(videos: Videos, rng: Rng) -> Floats:
    bad = videos.per_session((rng.random(videos.sessions) < 0.05) * rng.lognormal(0, 1, videos.sessions))
    return bad * rng.exponential(1, len(bad))


def rare(videos: Videos, rng: Rng) -> Floats:
    """One video in 200 fails, mostly in a few sessions."""
    chance = videos.per_session(rng.beta(0.05, 9.95, videos.sessions))
    return (rng.random(len(chance)) < chance).astype(float)


def fewer_buyers(videos: Videos, rng: Rng) -> Floats:
    """Only buyers have an outcome. The arm has a quarter fewer, who spend a tenth more."""
    treated = videos.arm == 1
    buys = rng.random(len(treated)) < np.where(treated, 0.15, 0.2)
    return np.where(buys, rng.gamma(4, 12.5, len(buys)) * (1 + 0.1 * treated), np.nan)


def convex(videos: Videos, rng: Rng) -> Floats:
    """The arm saves stalls, and loses all of that again to a load that grows with its share cubed."""
    share = np.bincount(videos.session, videos.arm == 1) / np.bincount(videos.session)
    change = 0.3 * (videos.per_session(share) ** 3 - (videos.arm == 1))
    return _stalls(videos, change, rng)


def burdens_the_next(videos: Videos, rng: Rng) -> Floats:
    """A video with the arm passes 30% of its stalls on to the next, if there is one."""
    treated = videos.arm == 1
    has_next = np.append(videos.position[1:] > 0, False)
    passed = 0.3 * (treated & has_next)
    change = np.roll(passed, 1) - passed
    return _stalls(videos, change, rng)


def well_behaved(videos: Videos, rng: Rng) -> Floats:
    noise = videos.per_session(rng.normal(0, 0.1**0.5, videos.sessions)) + rng.normal(
        0, 0.9**0.5, len(videos.arm)
    )
    return np.asarray(noise - 0.055 * (videos.arm == 1))


@dataclass(frozen=True)
class Case:
    name: str
    outcomes: Outcomes
    effect: float  # an adaptive study's least gain, in percent
    sessions: int = 3000
    shares: tuple[float, ...] = (0.5, 0.5)
    direction: Direction = "lower"
    watched: int | None = None  # sessions begin evenly over the time of this many videos, and are then judged

    @property
    def rule(self) -> Rule:
        return Rule(Goal("y", self.direction))

    def cells(self, chosen: Ints, rng: Rng, arms: int, played: Ints | None = None) -> Cells:
        """`played` cuts each session short."""
        sizes = rng.choice(_sizes()[1], len(chosen))
        sizes = sizes if played is None else np.minimum(sizes, played)
        session = np.repeat(np.arange(len(sizes)), sizes)
        position = np.arange(len(session)) - (np.cumsum(sizes) - sizes)[session]
        videos = Videos(session, position, arms_of_units(chosen, session, arms, rng))
        kept = ~np.isinf(y := self.outcomes(videos, rng))
        return cells_of_units(session[kept], videos.arm[kept], {"y": y[kept]})

    def analysis(self, rng: Rng, settle: bool = True) -> Analysis:
        """A cluster-uniform test, on which alone a staged study confirms an arm."""
        played = None
        if self.watched:
            wait = int(np.quantile(_sizes()[1], 0.999)) if settle else 0
            played = wait + 1 + rng.integers(self.watched, size=self.sessions)
        cells = self.cells(rng.choice(len(self.shares), self.sessions, p=self.shares), rng, 2, played)
        table = table_of_cells(["control", "a", "b"][: len(self.shares)], cells)
        return analyse(table, EstimationOptions(("y",)), runner=Inline())


CASES = [
    Case("The arm drives viewers away", drives_viewers_away, 15),
    Case("It helps early and hurts later", hurts_later, 10, watched=12),
    Case("Zero-inflated, no effect", zero_inflated, 80, 5000, (0.9, 0.05, 0.05)),
    Case("0.5% binary, no effect", rare, 60, 5000, (0.9, 0.05, 0.05)),
    Case("Fewer buyers, who spend more", fewer_buyers, 5, direction="higher"),
    Case("Convex spillover", convex, 10),
    Case("Order effects", burdens_the_next, 10),
]
WELL_BEHAVED = Case("Well-behaved", well_behaved, 0)


def ships(case: Case, analysis: Analysis) -> tuple[bool, bool]:
    """Whether the rule ships an arm; and whether it would with CR2's errors alone, and no checks."""
    rows = [e for e in analysis.metrics["y"].effects if e.estimator == "dm"]
    plain = {
        e.arm: ArmEffects(Estimate(e.estimate or 0, e.se, e.df) if e.se and e.df else None) for e in rows
    }
    verdicts = apply_rule(case.rule, analysis, "dm")[0].verdict, decide(case.rule, plain)
    return verdicts[0].outcome == "ship", verdicts[1].outcome == "ship"


def fixed_size(case: Case, runs: int) -> tuple[float, float]:
    """How often an arm is confirmed, with the safeguards and without."""
    found = np.mean([ships(case, case.analysis(np.random.default_rng(run))) for run in range(runs)], axis=0)
    if case.watched:
        found[1] = np.mean(
            [ships(case, case.analysis(np.random.default_rng(r), False))[1] for r in range(runs)]
        )
    return found[0], found[1]


def adaptive(case: Case, runs: int) -> float:
    """How often a study of three arms ships one. The third arm is control again."""
    rule = AdaptiveRule(case.rule, case.effect, percent=True)
    studies = (
        simulate_study(
            rule,
            [as_metric("y")],
            3,
            lambda chosen, _, rng: case.cells(chosen, rng, 3),
            np.random.default_rng(run),
            30,
        )
        for run in range(runs)
    )
    return float(np.mean([study.last.winner is not None for study in studies]))


def false_confirmations(case: Case, runs: int) -> Iterator[Figure]:
    guarded, unguarded = fixed_size(case, 2 * runs)
    # A useless arm's true rate is the level itself, so allow two standard errors.
    allowed = round(0.025 + 2 * (0.025 * 0.975 / (2 * runs)) ** 0.5, 3)
    yield Figure(f"{case.name}: confirmed with no safeguards", f"{unguarded:.3g}")
    yield at_most(f"{case.name}: confirmed by a test of fixed size", guarded, allowed)
    yield at_most(f"{case.name}: shipped by an adaptive study", adaptive(case, runs), 0.025)


def power_cost(runs: int) -> Iterator[Figure]:
    guarded, unguarded = fixed_size(WELL_BEHAVED, 2 * runs)
    yield Figure(f"Power on well-behaved data, {_sizes()[0]} sizes, with no safeguards", f"{unguarded:.3g}")
    yield at_most("Points of power that the safeguards cost", 100 * (unguarded - guarded), 3)


def run(quick: bool) -> Iterable[Figure]:
    for case in CASES:
        yield from false_confirmations(case, 5 if quick else 500)
    yield from power_cost(5 if quick else 500)
