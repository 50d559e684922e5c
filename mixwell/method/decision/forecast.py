"""How many clusters it takes to choose among arms: by an adaptive study, a staged one, or a plain test."""

import math
from dataclasses import dataclass

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.decision.adaptive.policy import LIMIT, AdaptiveRule, first_clusters, plain_clusters
from mixwell.method.decision.adaptive.simulate import SimulatedStudy, draw_sizes, simulate_study, spread_units
from mixwell.method.decision.power import Trial
from mixwell.method.decision.rule import Goal, Rule
from mixwell.method.decision.validation import FINALISTS
from mixwell.method.estimation.cells import Cells, Measure
from mixwell.method.metric import Metric
from mixwell.method.tuning.plan import Sizes

MIXED_BIAS = 0.25  # the standard deviation of an arm's spillover bias, in least gains
_PHASE_POWER = 0.9  # of the main run and of the validation, which gives about 0.8 for both
_PILOT = 0.25  # of the plain test's clusters
_MAIN_RHO_T = 0.5
# The policy is the same at any scale, so a larger study is simulated at this size and its cost scaled up.
_SIMULATED_CLUSTERS, _LEAST_SCALE = 10_000, 30


def cluster_variance(trial: Trial, rho_t: float = 1.0) -> float:
    """Such that a difference of two arms with n clusters' worth of units each has the variance 2/n of it."""
    mean = trial.sizes.mean
    pairs = trial.sizes.variance + mean**2 - mean
    return (trial.sigma2 + trial.tau2) / mean + rho_t * trial.tau2 * pairs / mean**2


@dataclass(frozen=True)
class StagedSizes:
    pilot: int
    main: int
    validation: tuple[int, ...]  # of one finalist, of two, and so on


def staged_sizes(trial: Trial, effect: float) -> StagedSizes:
    """A staged study whose main run mixes arms halfway."""

    def clusters(arms: int, rho_t: float, power: float) -> int:
        needed = plain_clusters(cluster_variance(trial, rho_t) / effect**2, arms, trial.level, power)
        return max(math.ceil(needed), 10 * arms)

    finalists = range(1, min(FINALISTS, trial.arms - 1) + 1)
    return StagedSizes(
        pilot=max(math.ceil(_PILOT * clusters(trial.arms, 1, 0.8)), 20 * trial.arms),
        main=clusters(trial.arms, _MAIN_RHO_T, _PHASE_POWER),
        validation=tuple(clusters(count + 1, 1, _PHASE_POWER) for count in finalists),
    )


@dataclass(frozen=True)
class AdaptiveForecast:
    expected: float  # clusters, if one arm has the least gain and the others none
    power: float  # the chance that it then ships
    without_gain: float  # clusters, if no arm gains
    most: float


def forecast_adaptive(trial: Trial, effect: float, lag: float, per_cluster: bool = False) -> AdaptiveForecast:
    """Simulate the policy from a fixed seed. `lag` clusters enrol while one settles."""
    if per_cluster:  # then a cluster is one observation
        trial = Trial(trial.arms, cluster_variance(trial), 0, Sizes.of([1]), trial.level)
    scale = cluster_variance(trial) / effect**2
    plain = plain_clusters(scale, trial.arms, trial.level)
    shrink = max(min(plain / _SIMULATED_CLUSTERS, scale / _LEAST_SCALE), 1)
    gain = effect * math.sqrt(shrink)
    rule = AdaptiveRule(Rule(Goal("y", "higher"), trial.level), gain)
    # A very long wait adds its clusters once while the screening settles, and once while the proof does.
    simulated_lag = int(min(lag / shrink, 2 * max(plain / shrink, first_clusters(trial.arms))))
    beyond = 2 * max(lag - shrink * (simulated_lag + 1), 0)
    metric = Metric("y", of="y", missing="zero", per="cluster" if per_cluster else "unit")

    def study(seed: int, best: float) -> SimulatedStudy:
        rng, rollout = np.random.default_rng(seed), np.zeros(trial.arms)
        rollout[1 + seed % (trial.arms - 1)] = best
        traffic = _NormalTraffic(trial, rollout, rollout + rng.normal(0, MIXED_BIAS * gain, trial.arms))
        return simulate_study(rule, [metric], trial.arms, traffic, rng, simulated_lag)

    runs = int(np.clip(1200 // trial.arms, 12, 80))
    gaining, level = (
        [study(seed, gain) for seed in range(runs)],
        [study(seed, 0) for seed in range(runs // 4)],
    )
    limit = max(LIMIT * plain, shrink * float(np.median([run.last.limit or 0 for run in level])))
    return AdaptiveForecast(
        expected=shrink * float(np.mean([run.clusters for run in gaining])) + beyond,
        power=float(np.mean([run.last.winner == i % (trial.arms - 1) for i, run in enumerate(gaining)])),
        without_gain=shrink * float(np.mean([run.clusters for run in level])) + beyond,
        most=max(limit + lag + beyond / 2, shrink * max(run.clusters for run in gaining + level) + beyond),
    )


@dataclass(frozen=True)
class _NormalTraffic:
    trial: Trial
    rollout: Floats  # (A,) each arm's mean in a cluster of its own
    mixed: Floats  # (A,) and in a mixed cluster

    def __call__(self, chosen: Ints, before: int, rng: np.random.Generator) -> Cells:
        trial = self.trial
        cluster, arm, n = spread_units(chosen, draw_sizes(trial.sizes, len(chosen), rng), trial.arms, rng)
        means = (self.mixed if chosen[0] < 0 else self.rollout)[arm]
        means = means + rng.normal(0, np.sqrt(trial.tau2), len(chosen))[cluster]
        totals = rng.normal(n * means, np.sqrt(n * trial.sigma2))
        return Cells(cluster, arm, n, {"y": Measure(0.0, n, totals, np.zeros(len(n)))})
