"""False findings when results are looked at again and again, and how often the guardrail monitor pauses."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from app.analysis.guardrails.rules import failed_checks, statuses
from app.experiments.schemas import LiveGuardrail
from benchmarks.report import Figure, at_most
from benchmarks.simulated_cells import ARMS, skewed_sizes
from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.design.library import Library
from mixwell.method.estimation import sequential
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import Cells, Measure, table_of_cells
from mixwell.method.estimation.options import PLANNED_CLUSTERS, EstimationOptions
from mixwell.method.estimation.results import Analysis
from mixwell.method.runner import Inline

SEED, LEVEL = 2026, 0.05
SHARES = {"equal": (1.0, 1.0, 1.0), "90/5/5": (90.0, 5.0, 5.0)}
DRAWS = 40  # of outcomes, on each draw of sizes and arms
LOOKS = np.unique(np.geomspace(20, PLANNED_CLUSTERS, 30).astype(int))

# Each gives the totals of clusters of these (...) sizes, whatever their arm.
OUTCOMES: dict[str, Callable[[Ints, np.random.Generator], Floats]] = {
    "lognormal clusters": lambda n, rng: rng.lognormal(0, 1, n.shape) * rng.gamma(n),
    "zero-inflated": lambda n, rng: (rng.random(n.shape) < 0.05) * rng.gamma(n / 2),
    "0.5% binary": lambda n, rng: rng.binomial(n, 0.005).astype(np.float64),
}


def run(quick: bool) -> Iterable[Figure]:
    kind, sizes = skewed_sizes()
    for name, shares in SHARES.items():
        yield from _every_cluster(f"{kind} sizes, shares {name}", sizes, shares, 1 if quick else 50)
    runs = 4 if quick else 300
    for name, rho_t in (("equal", 1), ("90/5/5", 1), ("90/5/5", 0.5)):
        library, where = build_library(DesignSpec(SHARES[name], (rho_t,))), f"shares {name}, rho_t {rho_t:g}"
        paused = np.isfinite([clusters_until_paused(library, sizes, 1.0, 0, seed) for seed in range(runs)])
        yield at_most(f"harmless experiments paused, {kind} sizes, {where}", float(paused.mean()), LEVEL)
    library = build_library(DesignSpec(SHARES["equal"], (1,)))
    delays = [clusters_until_paused(library, sizes, 0.71, -5, seed) for seed in range(runs // 4)]
    yield Figure("median clusters until an arm at -29% breaks a guardrail of -5%", f"{np.median(delays):.0f}")


@dataclass(frozen=True)
class Looks:
    """DM against control after each of J clusters of a cluster-uniform experiment: (A - 1, J, draws).

    These are the figures of `analyse`, from running sums, since millions of calls would take days.
    """

    estimate: Floats
    se: Floats  # NaN until the arm and control have two clusters each
    guarded_se: Floats
    df: Floats
    clusters: Floats

    @classmethod
    def of(cls, arm: Ints, sizes: Ints, totals: Floats) -> "Looks":
        seen = np.cumsum(arm == np.arange(len(ARMS))[:, None], axis=1)
        paths = [_one_arm(sizes[arm == m] * 1.0, totals[arm == m])[:, seen[m]] for m in range(len(ARMS))]
        units, mean, variance, fourth = np.stack(paths, axis=1)
        inverse = 1 / units[1:] + 1 / units[0]
        se = np.sqrt(variance[1:] + variance[0])
        pooled = np.nansum(units**2 * variance, axis=0) / np.nansum(units, axis=0) * inverse
        df = np.maximum(inverse**2 / (fourth[1:] + fourth[0]), 1)
        return cls(
            mean[1:] - mean[0], se, np.maximum(se, np.sqrt(pooled)), df, (seen[1:] + seen[0])[..., None]
        )

    def ever_excluded(self, reach: Floats, errors: Floats) -> Floats:
        """(A - 1, draws)"""
        return np.asarray((np.abs(self.estimate) > reach * np.where(self.se > 0, errors, np.nan)).any(axis=1))


def _one_arm(n: Floats, y: Floats) -> Floats:
    """(4, K + 1, draws) an arm's units, mean, CR2 variance and term of Satterthwaite's denominator."""
    units = np.cumsum(n)[:, None]
    mean, h = np.cumsum(y, axis=0) / units, np.tril(n / units)
    h[0, 0] = np.nan
    inflation = np.tril(1 / (1 - h))
    squares = (
        inflation @ y**2 - 2 * mean * (inflation @ (y * n[:, None])) + mean**2 * (inflation @ n**2)[:, None]
    )
    inflation *= h
    fourth = np.vecdot(inflation**2, 1 - 2 * h) + np.vecdot(inflation, h) ** 2
    path = np.broadcast_arrays(units, mean, np.maximum(squares, 0) / units**2, fourth[:, None] / units**2)
    return np.pad(np.array(path), ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)


def false_findings(
    sizes: Ints, shares: tuple[float, ...], clusters: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """By outcome, how often the always-valid interval ever left out zero, and how often the plain one."""
    arm, n = rng.choice(len(ARMS), clusters, p=np.array(shares) / sum(shares)), rng.choice(sizes, clusters)
    totals = [draw(np.repeat(n[:, None], DRAWS, axis=1), rng) for draw in OUTCOMES.values()]
    looks, g = Looks.of(arm, n, np.hstack(totals)), sequential.mixture_precision(clusters, LEVEL)
    df = looks.df[..., :1]
    valid = looks.ever_excluded(sequential.multiplier(looks.clusters, df, g, LEVEL), looks.guarded_se)
    plain = looks.ever_excluded(-special.stdtrit(df, LEVEL / 2), looks.se)
    rates = np.array([valid, plain]).reshape(2, -1, len(OUTCOMES), DRAWS).mean(axis=(1, 3))
    return dict(zip(OUTCOMES, rates.T, strict=True))


def _every_cluster(where: str, sizes: Ints, shares: tuple[float, ...], runs: int) -> Iterator[Figure]:
    rng = np.random.default_rng([SEED, int(shares[0])])
    found = [false_findings(sizes, shares, PLANNED_CLUSTERS, rng) for _ in range(runs)]
    for outcome in OUTCOMES:
        valid, plain = np.mean([rates[outcome] for rates in found], axis=0).tolist()
        yield at_most(f"always-valid intervals that ever exclude zero, {outcome}, {where}", valid, LEVEL)
        yield Figure(f"plain intervals that ever exclude zero, {outcome}, {where}", f"{plain:.3g}")


def growing_experiment(library: Library, sizes: Ints, watched: float, seed: int) -> Iterator[Analysis]:
    """The analysis at each look. The first arm after control multiplies the metric `watched`."""
    rng, clusters = np.random.default_rng([SEED, seed]), int(LOOKS[-1])
    rows = rng.choice(len(library.weights), clusters, p=library.weights)
    counts = rng.multinomial(rng.choice(sizes, clusters), library.vectors[rows])
    cluster, arm = np.nonzero(counts)
    n, level = counts[cluster, arm], rng.lognormal(0, 0.5, clusters)[cluster] * np.where(arm == 1, watched, 1)
    watch = rng.gamma(n)  # exponential units, whose squares about their mean follow from their sum
    stalls = rng.binomial(n, 0.5 * (rng.random(clusters) < 0.05)[cluster]).astype(np.float64)
    metrics = {
        "watched": Measure(0.0, n, level * watch, (level * watch) ** 2 / n * (n - 1) / (n + 1)),
        "stalls": Measure(0.0, n, stalls, stalls * (1 - stalls / n)),
    }
    for look in LOOKS:
        some = np.flatnonzero(cluster < look)
        measures = {name: measure.take(some) for name, measure in metrics.items()}
        table = table_of_cells(ARMS, Cells(cluster[some], arm[some], n[some], measures, rows[:look]))
        yield analyse(table, EstimationOptions(library=library), runner=Inline())


def clusters_until_paused(library: Library, sizes: Ints, watched: float, bound: float, seed: int) -> float:
    """Infinite if it never is. With a bound of 0 and no effect, every arm sits right on both guardrails."""
    guardrails = [
        LiveGuardrail(metric="watched", at_least=bound, percent=True, action="pause"),
        LiveGuardrail(metric="stalls", at_most=0, action="pause"),
    ]
    for analysis in growing_experiment(library, sizes, watched, seed):
        broken = any(found.status == "broken" for found in statuses(guardrails, analysis, None))
        if broken or "sample_ratio" in failed_checks(analysis):
            return analysis.clusters
    return np.inf
