"""The adaptive study's shipped policy, beside a plain test, one with five looks, and the staged study.

Every enrolled cluster is counted, and the policy estimates each variance itself.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from app.cli.demo.sessions import MORE_PLAYERS, PLAYERS, Sessions, rollout_means
from benchmarks import simulated_studies as world
from benchmarks.report import Figure, at_least, at_most
from benchmarks.simulated_studies import GAIN, MARGIN, SkewedTraffic, Spillover, as_in_the_paper
from mixwell.method.arrays import Floats, Ints
from mixwell.method.decision.adaptive.policy import AdaptiveRule, plain_clusters
from mixwell.method.decision.adaptive.simulate import SimulatedStudy, simulate_study
from mixwell.method.decision.forecast import cluster_variance, staged_sizes
from mixwell.method.decision.power import Trial
from mixwell.method.decision.rule import Goal, Guardrail, Rule
from mixwell.method.estimation.cells import Cells
from mixwell.method.metric import Metric

LEVEL, LOOKS = 0.05, 5


@dataclass(frozen=True)
class Row:
    """One arm gains `gain` times the least gain worth finding, and the others nothing."""

    arms: int
    name: str
    spillover: Spillover = as_in_the_paper
    gain: float = 1
    finds: float | None = None  # the targets
    traffic: float | None = None
    lag: float = 0.01  # the clusters that enrol while one settles, over the plain test's
    power: int = 1
    covariate: bool = False
    breaks: bool = False  # another arm gains twice as much, and breaks a guardrail by half of its margin

    @property
    def plain(self) -> float:
        return plain_clusters(world.VARIANCE / GAIN**2, self.arms, LEVEL)

    def traffic_of(self, run: int, rng: np.random.Generator) -> tuple[int, SkewedTraffic]:
        """The best arm, among those but control, and its world."""
        best, effects, guarded = run % (self.arms - 1), np.zeros(self.arms), None
        effects[best + 1] = self.gain
        if self.breaks:
            guarded, other = np.zeros(self.arms), (best + 1) % (self.arms - 1) + 1
            effects[other], guarded[other] = 2, -1.5
        bias, phase = self.spillover(effects, rng), rng.uniform(0, 2 * np.pi)
        return best, SkewedTraffic(effects, bias, self.power, guarded, self.covariate, phase)


_KINDS = {"as in the paper": as_in_the_paper, "reversed": world.reversed_effect, "taking": world.taking}
ROWS = [
    Row(11, "as in the paper", finds=0.85, traffic=0.27),
    Row(31, "as in the paper", finds=0.85, traffic=0.15),
    Row(11, "reversed", world.reversed_effect, finds=0.8, traffic=0.5),
    Row(11, "taking", world.taking, finds=0.8, traffic=0.5),
    Row(3, "as in the paper", finds=0.8, traffic=0.75),
    *(Row(arms, f"no gain, {name}", kind, gain=0) for arms in (3, 11, 31) for name, kind in _KINDS.items()),
    Row(11, "convex", world.convex, power=2),
    Row(11, "the best arm breaks a guardrail", breaks=True),
    Row(11, "half the gain", gain=0.5),
    Row(11, "twice the gain", gain=2),
    Row(11, "a covariate explains half", covariate=True),
    Row(11, "settling takes 5% of the plain test", lag=0.05),
    Row(2, "as in the paper"),
]


def adaptive(row: Row, runs: int) -> Iterator[Figure]:
    guardrails = (Guardrail("guarded", at_least=-MARGIN),) if row.breaks else ()
    rule = AdaptiveRule(Rule(Goal("y", "higher", guardrails), LEVEL), GAIN)
    metrics = [Metric("y", of="y", missing="zero", covariates=["x"] if row.covariate else [])]
    metrics += [Metric(guardrail.metric, of=guardrail.metric, missing="zero") for guardrail in guardrails]
    results = []
    for run in range(runs):
        rng = np.random.default_rng([row.arms, run])
        best, traffic = row.traffic_of(run, rng)
        study = simulate_study(rule, metrics, row.arms, traffic, rng, round(row.lag * row.plain))
        results.append(_score(study, best, GAIN * traffic.effects[1:]))
    yield from _report(f"{row.arms} arms, {row.name}", row, row.plain, np.array(results, dtype=float))


def _score(study: SimulatedStudy, best: int, truth: Floats) -> tuple[bool, bool, bool, int]:
    """Whether it shipped, whether the best arm, whether the winner's interval missed; and the clusters."""
    winner, standings = study.last.winner, study.last.standings
    if winner is None or standings is None:
        return False, False, False, study.clusters
    missed = not standings.primary.low[winner] <= truth[winner] <= standings.primary.high[winner]
    return True, winner == best, missed, study.clusters


def _report(what: str, row: Row, plain: float, results: Floats) -> Iterator[Figure]:
    shipped, found, missed, clusters = results.mean(axis=0)
    if not row.gain:
        yield at_most(f"{what}: false ships", shipped, LEVEL / 2)
    else:
        yield _figure(at_least, f"{what}: finds the best arm", found, row.finds)
        yield Figure(f"{what}: ships another arm", f"{shipped - found:.3g}")
        yield at_least(f"{what}: the winner's interval covers", 1 - missed / max(shipped, 1e-9), 1 - LEVEL)
    yield _figure(at_most, f"{what}: traffic over the plain test's", clusters / plain, row.traffic)


def _figure(
    check: Callable[[str, float, float], Figure], what: str, value: float, target: float | None
) -> Figure:
    return Figure(what, f"{value:.3g}") if target is None else check(what, value, target)


def demo_sessions(runs: int) -> Iterator[Figure]:
    players = PLAYERS | MORE_PLAYERS
    stalls = np.array(list(rollout_means(players)["stalls"].values()))
    goal = Goal("stalls", "lower", (Guardrail("bitrate", at_least=-5, percent=True),))
    rule, metrics = AdaptiveRule(Rule(goal), 15, percent=True), [Metric(n, of=n) for n in goal.metrics]

    def traffic(chosen: Ints, before: int, rng: np.random.Generator) -> Cells:
        sessions = Sessions.draw(len(chosen), rng)
        arms = world.arms_of_units(chosen, sessions.session, len(players), rng)
        return world.cells_of_units(sessions.session, arms, sessions.watch(arms, rng, players))

    studies = [
        simulate_study(rule, metrics, len(players), traffic, np.random.default_rng(run), 100)
        for run in range(runs)
    ]
    best = list(players).index("predictive") - 1
    results = np.array([_score(study, best, stalls[1:] - stalls[0]) for study in studies], dtype=float)
    plain = float(np.median([study.last.plain_test or 0 for study in studies]))
    yield from _report("The demo's sessions", Row(len(players), "demo"), plain, results)


@cache
def _obrien_fleming(arms: int) -> tuple[Floats, float]:
    """Each look's bound on z, and how much larger than the plain test the trial must be for its power."""
    paths = np.random.default_rng(0).standard_normal((1_000_000, LOOKS)).cumsum(axis=1) / np.sqrt(LOOKS)
    level, times = LEVEL / 2 / (arms - 1), np.arange(1, LOOKS + 1) / LOOKS
    bound = float(np.quantile(paths.max(axis=1), 1 - level))
    drift = brentq(
        lambda d: ((paths[:100_000] + d * times).max(axis=1) > bound).mean() - 0.8, 0, 10, xtol=1e-3
    )
    return bound / np.sqrt(times), (drift / (ndtri(0.8) - ndtri(level))) ** 2


def _z(cells: Cells, ends: Ints, arms: int) -> Floats:
    """(looks, K) each arm against control on the first so many clusters, with cluster-robust errors."""
    y, found = cells.metrics["y"], []
    for end in ends:
        arm, n, total = cells.arm[:end], y.n[:end], y.total[:end]
        units = np.bincount(arm, n, arms)
        means = np.bincount(arm, total, arms) / units
        variance = np.bincount(arm, (total - n * means[arm]) ** 2, arms) / units**2
        found.append((means[1:] - means[0]) / np.sqrt(variance[1:] + variance[0]))
    return np.array(found)


def fixed_tests(row: Row, runs: int) -> Iterator[Figure]:
    """The plain test, and one with O'Brien–Fleming looks, which stops at the first arm past its bound."""
    bounds, inflation = _obrien_fleming(row.arms)
    ends = np.ceil(row.plain * np.array([*np.arange(1, LOOKS + 1) / LOOKS * inflation, 1])).astype(int)
    results = []
    for run in range(runs):
        rng = np.random.default_rng([row.arms, run])
        best, traffic = row.traffic_of(run, rng)
        *looks, last = _z(traffic(rng.integers(row.arms, size=ends.max()), 0, rng), ends, row.arms)
        stop = next((i for i, z in enumerate(looks) if z.max() > bounds[i]), None)
        plain = last.max() > -ndtri(LEVEL / 2 / (row.arms - 1)) and (last.argmax() == best or not row.gain)
        early = stop is not None and (looks[stop].argmax() == best or not row.gain)
        used = ends[LOOKS - 1] if stop in (None, LOOKS - 1) else ends[stop] + row.lag * row.plain
        results.append((plain, early, used / row.plain))
    what, means = f"{row.arms} arms", np.mean(results, axis=0)
    result = "finds the best arm" if row.gain else "false ships"
    yield Figure(f"{what}, plain test: {result}", f"{means[0]:.3g}")
    yield Figure(f"{what}, five looks: {result}", f"{means[1]:.3g}")
    yield Figure(f"{what}, five looks, {'one gains' if row.gain else 'no gain'}: traffic", f"{means[2]:.3g}")


def staged(row: Row, runs: int) -> Iterator[Figure]:
    """With normal estimates, the plan's sizes, and the design that exact slopes would choose."""
    trial = Trial(row.arms, world.SIGMA2, world.TAU2, world.SIZES, LEVEL)
    sizes, grid, results = staged_sizes(trial, GAIN), np.linspace(0, 1, 21), []
    errors = np.sqrt([cluster_variance(trial, rho_t) * row.arms / sizes.main for rho_t in grid]) / GAIN

    def passed(means: Floats, error: float, rng: np.random.Generator) -> Ints:
        seen = rng.normal(means, error)
        z = (seen[1:] - seen[0]) / error / np.sqrt(2)
        return np.argsort(-z)[: (z > -ndtri(LEVEL / 2 / len(z))).sum()]

    for run in range(runs):
        rng = np.random.default_rng([row.arms, run])
        best, traffic = row.traffic_of(run, rng)
        bias = np.outer(1 - grid, traffic.bias - traffic.bias[0])
        chosen = int(np.sqrt(bias[:, 1:] ** 2 + 2 * errors[:, None] ** 2).mean(axis=1).argmin())
        leaders = passed(traffic.effects + bias[chosen], errors[chosen], rng)[: len(sizes.validation)]
        used = sizes.pilot + sizes.main
        if len(leaders) and grid[chosen] < 1:
            used += (size := sizes.validation[len(leaders) - 1])
            error = np.sqrt(world.VARIANCE * (len(leaders) + 1) / size) / GAIN
            leaders = leaders[passed(traffic.effects[[0, *(leaders + 1)]], error, rng)]
        results.append((len(leaders) > 0 and (leaders[0] == best or not row.gain), used / row.plain))
    what, means = f"{row.arms} arms, {row.name}, staged", np.mean(results, axis=0)
    yield Figure(f"{what}: {'finds the best arm' if row.gain else 'false ships'}", f"{means[0]:.3g}")
    yield Figure(f"{what}: traffic", f"{means[1]:.3g}")


def peers(rows: list[Row], runs: int) -> Iterator[Figure]:
    for row in rows:
        if row.spillover is as_in_the_paper:  # spillover does not touch whole clusters
            yield from fixed_tests(row, runs)
        yield from staged(row, runs)


def run(quick: bool) -> Iterable[Figure]:
    runs, rows = (20, [ROWS[0], ROWS[5]]) if quick else (500, ROWS)
    for row in rows:
        yield from adaptive(row, runs)
    yield from demo_sessions(runs)
    yield from peers(rows[:14], runs)
