"""Whether intervals, tests and the sample-ratio check keep their promises, on simulated experiments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.report import Figure, at_least, at_most
from benchmarks.simulated_cells import World, equal_design, skewed_sizes
from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import Library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.assignment import THRESHOLD, AssignmentCounts, check_sample_ratio
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import Analysis, Estimator
from mixwell.method.runner import Inline

SEED = 2026
LEVEL = 0.05
FEW = {"few_clusters", "few_effective_clusters"}


@dataclass(frozen=True)
class Setting:
    """Experiments of `clusters` clusters, whose sizes are drawn from `sizes`."""

    name: str
    sizes: Ints
    rho_t: float
    clusters: int = 400

    def __str__(self) -> str:
        return f"{self.clusters} clusters, {self.name} sizes, rho_t {self.rho_t:g}"

    def analyses(self, world: World, runs: int) -> list[Analysis]:
        rng = np.random.default_rng([SEED, self.clusters, round(1000 * self.rho_t), len(self.sizes)])
        library = equal_design(self.rho_t)
        tables = (world.table(library, rng.choice(self.sizes, self.clusters), rng) for _ in range(runs))
        return [analyse(table, EstimationOptions(), runner=Inline()) for table in tables]


def run(quick: bool) -> Iterable[Figure]:
    runs = 100 if quick else 2000
    kind, skewed = skewed_sizes()
    sizes = {"equal": np.array([50]), kind: skewed}
    for name, pool in sizes.items():
        for rho_t in (0.1, 0.5, 1):
            yield from _intervals_and_tests(Setting(name, pool, rho_t), runs)
    for clusters in (30, 100):
        yield from _few_clusters(Setting(kind, skewed, 0.5, clusters), runs)
    yield from _false_alarms(sizes, 5 * runs)
    yield at_least(
        "sample ratio: share of 5% losses in one arm that are caught", ratio_power(runs // 2), 0.99
    )


def coverage(analyses: list[Analysis], estimator: Estimator, truth: Floats) -> Floats:
    """(A - 1,) how often each arm's interval held its effect. A run with no interval is a miss."""
    rows = ([row for row in a.metrics["y"].effects if row.estimator == estimator] for a in analyses)
    bounds = np.array([[row.interval or (np.inf, np.inf) for row in arms] for arms in rows])
    return np.asarray(((bounds[..., 0] <= truth) & (truth <= bounds[..., 1])).mean(axis=0))


def rejections(analyses: list[Analysis], test: str) -> float:
    p_values = [getattr(analysis.metrics["y"], test).p_value for analysis in analyses]
    return float(np.mean([p is not None and p < LEVEL for p in p_values]))


def _intervals_and_tests(setting: Setting, runs: int) -> Iterator[Figure]:
    spilling, calm = World(), World(spillover=0)
    analyses = setting.analyses(spilling, runs)
    yield _covers(f"LM coverage, {setting}", coverage(analyses, "lm", spilling.effects))
    if setting.rho_t == 1:
        yield _covers(f"DM coverage, {setting}", coverage(analyses, "dm", spilling.effects))
        return
    most = round(LEVEL + 2 * np.sqrt(LEVEL * (1 - LEVEL) / runs), 3)
    yield at_most(
        f"linearity test's false rejections at 0.05, {setting}", rejections(analyses, "linearity"), most
    )
    yield Figure(f"spillover test's power, {setting}", f"{rejections(analyses, 'spillover'):.3f}")
    analyses = setting.analyses(calm, runs)
    yield _covers(f"DM coverage with no spillover, {setting}", coverage(analyses, "dm", calm.effects))
    yield at_most(
        f"spillover test's false rejections at 0.05, {setting}", rejections(analyses, "spillover"), most
    )


def _covers(what: str, rates: Floats) -> Figure:
    value = ", ".join(f"{rate:.3f}" for rate in rates)
    return Figure(what, value, "0.93 to 0.97", bool(((rates >= 0.93) & (rates <= 0.97)).all()))


def _few_clusters(setting: Setting, runs: int) -> Iterator[Figure]:
    world = World()
    analyses = setting.analyses(world, runs)
    rates = ", ".join(f"{rate:.3f}" for rate in coverage(analyses, "lm", world.effects))
    warned = np.mean([any(notice.code in FEW for notice in analysis.notices) for analysis in analyses])
    yield Figure(f"LM coverage, {setting}", f"{rates}, with a notice in {warned:.0%} of runs")


def assignment_counts(counts: Ints, rows: Ints, library: Library) -> AssignmentCounts:
    """Of (J, A) counts. The check needs no histogram of sizes, only the number of clusters."""
    units, known = counts.astype(np.float64), len(library.weights)
    row_clusters = np.bincount(rows, minlength=known).astype(np.float64)
    row_units = np.bincount(rows, units.sum(axis=1), known).astype(np.float64)
    cells = np.count_nonzero(counts, axis=0).astype(np.float64)
    return AssignmentCounts(
        {1: len(rows)}, units.sum(axis=0), cells, units.T @ units, row_clusters, row_units
    )


def alarm_rates(library: Library, sizes: Ints, clusters: int, runs: int) -> Floats:
    """How often correct experiments fail: with their rows logged, and against the shares alone."""
    rng, alarms, shares = np.random.default_rng([SEED, clusters]), np.zeros(2), tuple(library.shares)
    for _ in range(runs):
        rows = rng.choice(len(library.weights), clusters, p=library.weights)
        counted = assignment_counts(
            rng.multinomial(rng.choice(sizes, clusters), library.vectors[rows]), rows, library
        )
        alarms += [
            not check_sample_ratio(counted, library, None).passed,
            not check_sample_ratio(counted, None, shares).passed,
        ]
    return alarms / runs


def _false_alarms(sizes: dict[str, Ints], runs: int) -> Iterator[Figure]:
    _, skewed = sizes.values()
    settings = [(3, rho_t, sizes["equal"]) for rho_t in (0, 0.5, 0.999, 1)]
    settings += [(3, rho_t, skewed) for rho_t in (0.1, 0.9, 0.99, 0.999)] + [(11, 0.9, skewed)]
    for arms, rho_t, pool in settings:
        logged, stated = alarm_rates(equal_design(rho_t, arms), pool, 400, runs)
        where = f"{arms} arms, 400 clusters, {'skewed' if len(pool) > 1 else 'equal'} sizes, rho_t {rho_t:g}"
        value = f"{logged:.5f} with rows, {stated:.5f} with shares alone"
        met = bool(max(logged, stated) <= 2 * THRESHOLD)
        yield Figure(f"sample ratio: false alarms, {where}", value, f"≤ {2 * THRESHOLD:g}", met)


def ratio_power(runs: int) -> float:
    """Among 20,000 clusters of 10 at rho_t 0.5, each unit of one arm is lost with chance 0.05."""
    rng, library, caught = np.random.default_rng(SEED), equal_design(0.5), 0
    for _ in range(runs):
        rows = rng.choice(len(library.weights), 20_000, p=library.weights)
        counts = rng.multinomial(10, library.vectors[rows])
        counts[:, 1] = rng.binomial(counts[:, 1], 0.95)
        caught += check_sample_ratio(assignment_counts(counts, rows, library), library, None).passed is False
    return caught / runs
