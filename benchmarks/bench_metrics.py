"""Coverage of ratios, adjusted means, metrics per cluster and quantiles; and what covariates save."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from benchmarks.report import Figure, at_least, at_most
from benchmarks.simulated_cells import ARMS, equal_design, skewed_sizes
from mixwell.data.memory import table_of_units
from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import Library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import Analysis, Effect
from mixwell.method.metric import Metric
from mixwell.method.runner import Inline

SEED = 2026
GAINS = np.array([0.0, 0.2, -0.1])
RATE, SPILLOVER, TAU, SIGMA = 1.5, 0.5, 0.1**0.5, 0.9**0.5
RATIO = Metric("ratio", of="stalls", over="hours")
ADJUSTED = Metric("adjusted mean", of="score", covariates=("past",))
TOTAL = Metric("total per cluster", of="stalls", per="cluster")
MEDIAN, P95 = (Metric(f"quantile {q}", of="wait", quantile=q) for q in (0.5, 0.95))
PLAIN = Metric("mean", of="score")
NOISE = [
    Metric(f"noise per {level}", of="score", covariates=(f"{level}_noise",)) for level in ("unit", "cluster")
]


@dataclass(frozen=True)
class Platform:
    """Experiments on clusters whose sizes are drawn from `sizes`. Spillover follows the first arm's share."""

    sizes: Ints
    rho_t: float
    spillover: float = 0.0
    clusters: int = 400

    def columns(self, arm: Ints, cluster: Ints, rng: np.random.Generator) -> dict[str, Floats]:
        def noise() -> Floats:
            return np.asarray(
                TAU * rng.normal(size=self.clusters)[cluster] + SIGMA * rng.normal(size=len(arm))
            )

        share = (np.bincount(cluster, arm == 1) / np.bincount(cluster))[cluster]
        effect, past = GAINS[arm] + self.spillover * share, noise()
        hours = np.exp(noise() - 0.5)
        rate = (RATE + effect) * rng.gamma(5, 1 / 5, self.clusters)[cluster]
        return {
            "hours": hours,
            "stalls": rng.poisson(rate * hours).astype(np.float64),
            "past": past,  # it explains half of each variance component of the score
            "score": effect + past + noise(),
            "wait": np.exp(effect + noise()),
            "unit_noise": rng.normal(size=len(arm)),
            "cluster_noise": rng.normal(size=self.clusters)[cluster],
        }

    def truth(self, metric: Metric) -> Floats:
        effects = GAINS[1:] + self.spillover * np.array([1, 0])
        if metric.quantile is not None:
            return np.asarray(np.expm1(effects) * np.exp(special.ndtri(metric.quantile)))
        return np.asarray(effects * (self.sizes.mean() if metric.per == "cluster" else 1))

    def analyses(self, metrics: Sequence[Metric], runs: int) -> list[Analysis]:
        rng = np.random.default_rng(
            [SEED, self.clusters, round(1000 * self.rho_t), round(10 * self.spillover)]
        )
        library = equal_design(self.rho_t)
        return [self._analysis(library, metrics, rng) for _ in range(runs)]

    def _analysis(self, library: Library, metrics: Sequence[Metric], rng: np.random.Generator) -> Analysis:
        rows = rng.choice(len(library.weights), self.clusters, p=library.weights)
        counts = rng.multinomial(rng.choice(self.sizes, self.clusters), library.vectors[rows])
        cluster, arm = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(ARMS))
        table = table_of_units(ARMS, cluster, arm, self.columns(arm, cluster, rng), rows, metrics=metrics)
        return analyse(table, EstimationOptions(library=library), runner=Inline())


def run(quick: bool) -> Iterable[Figure]:
    runs, (kind, sizes) = 20 if quick else 1000, skewed_sizes()
    where = f"400 clusters, {kind} sizes"
    uniform, calm, spilling = (
        Platform(sizes, 1, SPILLOVER),
        Platform(sizes, 0.5),
        Platform(sizes, 0.5, SPILLOVER),
    )
    unbiased = [RATIO, ADJUSTED, TOTAL, MEDIAN, P95]
    for platform, name in ((uniform, "rho_t 1"), (calm, "rho_t 0.5, no spillover")):
        analyses = platform.analyses([*unbiased, PLAIN, *NOISE], runs)
        yield from (_covers(f"DM, {m.name}, {where}, {name}", platform, analyses, m, "dm") for m in unbiased)
        yield from _savings(f"{where}, {name}", analyses)
    analyses = spilling.analyses([RATIO, ADJUSTED], runs)
    for metric in (RATIO, ADJUSTED):
        yield _covers(f"LM, {metric.name}, {where}, rho_t 0.5, spillover", spilling, analyses, metric, "lm")
    analyses = Platform(sizes, 1, clusters=2000).analyses([ADJUSTED, PLAIN, *NOISE], runs // 2)
    yield from _savings(f"2,000 clusters, {kind} sizes, rho_t 1", analyses)


def rows_of(analysis: Analysis, metric: Metric, estimator: str = "dm") -> list[Effect]:
    return [row for row in analysis.metrics[metric.name].effects if row.estimator == estimator]


def coverage(platform: Platform, analyses: list[Analysis], metric: Metric, estimator: str) -> float:
    """Over both arms. A run with no interval is a miss."""
    bounds = np.array(
        [[r.interval or (np.inf, np.inf) for r in rows_of(a, metric, estimator)] for a in analyses]
    )
    truth = platform.truth(metric)
    return float(((bounds[..., 0] <= truth) & (truth <= bounds[..., 1])).mean())


def _covers(
    what: str, platform: Platform, analyses: list[Analysis], metric: Metric, estimator: str
) -> Figure:
    rate = coverage(platform, analyses, metric, estimator)
    return Figure(f"coverage: {what}", f"{rate:.3f}", "0.93 to 0.97", 0.93 <= rate <= 0.97)


def _savings(where: str, analyses: list[Analysis]) -> Iterator[Figure]:
    """The clusters that a given precision needs are in proportion to the variance of the estimates."""

    def variance(metric: Metric) -> float:
        estimates = np.array(
            [[row.estimate for row in rows_of(a, metric)] for a in analyses], dtype=np.float64
        )
        return float(estimates.var(axis=0).sum())

    plain = variance(PLAIN)
    yield at_least(
        f"clusters saved by a covariate that explains half, {where}", 1 - variance(ADJUSTED) / plain, 0.45
    )
    for metric in NOISE:
        yield at_most(
            f"clusters added by a covariate of {metric.name}, {where}", variance(metric) / plain - 1, 0.02
        )
