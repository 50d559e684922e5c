"""Design replay: whole experiments simulated on cells, and analysed by the estimators of real analyses.

Replications come in batches whose random numbers depend only on the seed and the batch's place. So every
candidate meets the same sizes, lead arms and noise, however the batches are spread over workers.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from mixwell.method.arrays import Bools, Floats, Ints
from mixwell.method.estimation.kernel import Estimates, estimate_batch, estimate_dm_batch
from mixwell.method.estimation.sums import Sums, merge
from mixwell.method.tuning.closed_form import PredictedErrors
from mixwell.method.tuning.mixing import Mixing, pick
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import TrafficPlan
from mixwell.method.tuning.problem import LEVEL, Candidate, Estimator, TuningProblem

MAX_REDRAWS = 6
_BATCH_ENTRIES = 2**17
_MAX_BATCH = 250
_HEAP_BYTES = 30 * 2**20


@dataclass(frozen=True)
class ErrorSums(Sums):
    """Sums over one estimator's replications. Errors are taken about their expected value."""

    kept: int
    errors: Floats  # (A - 1,)
    products: Floats  # (A - 1, A - 1)
    fourth: float  # Σ (mean over arms of error²)², for the Monte Carlo error
    intervals: int  # over replications and arms, as are the rest
    se: float
    covered: int
    fallbacks: int

    @classmethod
    def of(cls, found: Estimates, expected: Floats) -> "ErrorSums":
        """From estimates of effects that are truly zero."""
        errors, known = found.estimate - expected, found.se > 0
        lower_tail = stdtr(found.df[known], -np.abs(found.estimate[known]) / found.se[known])
        return cls(
            kept=len(errors),
            errors=errors.sum(axis=0),
            products=errors.T @ errors,
            fourth=float(((errors**2).mean(axis=1) ** 2).sum()),
            intervals=int(known.sum()),
            se=float(found.se[known].sum()),
            covered=int((lower_tail >= LEVEL / 2).sum()),
            fallbacks=int(found.fallback.sum()),
        )

    @property
    def mean(self) -> Floats:
        return self.errors / self.kept

    @property
    def covariance(self) -> Floats:
        return (self.products - np.outer(self.errors, self.mean)) / (self.kept - 1)

    @property
    def mse_error(self) -> float:
        """The standard error of the mean squared error."""
        mse = np.trace(self.products) / len(self.errors) / self.kept
        return float(np.sqrt(max(self.fourth / self.kept - mse**2, 0) / (self.kept - 1)))


@dataclass(frozen=True)
class ReplaySums(Sums):
    drawn: int
    valid: int  # at the first draw
    tallies: dict[Estimator, ErrorSums]


@dataclass(frozen=True)
class ReplayTask:
    """Some replications of one candidate."""

    candidate: Candidate
    replications: range
    dm_bias: Floats
    correction: Floats | None  # (A - 1, A - 1) the covariance of the pilot's estimate of that bias


def batch_size(problem: TuningProblem) -> int:
    arms = len(problem.arms)
    return max(1, min(_MAX_BATCH, _BATCH_ENTRIES // (arms * max(problem.plan.clusters, arms**2 // 8))))


def replay(problem: TuningProblem, with_lm: bool, task: ReplayTask) -> ReplaySums:
    # Freeing one large block makes glibc keep freed memory of that order: M_MMAP_THRESHOLD in mallopt(3).
    # Otherwise every batch faults its pages in anew, which is a third of the time.
    np.empty(_HEAP_BYTES, dtype=np.uint8)
    mixing, size, end = problem.mixing(task.candidate), batch_size(problem), task.replications.stop
    return merge(
        _batch(problem, mixing, with_lm, task, range(start, min(start + size, end)))
        for start in task.replications[::size]
    )


def replayed_errors(
    estimator: Estimator, tally: ErrorSums, dm: PredictedErrors, correction: Floats | None
) -> PredictedErrors:
    """Replay gives each variance, and LM's bias. The rest is known exactly, so it takes on no noise."""
    if estimator == "lm":
        return PredictedErrors(tally.mean, tally.covariance)
    if estimator == "dm" or correction is None:
        return PredictedErrors(dm.bias, tally.covariance)
    return PredictedErrors(np.zeros_like(dm.bias), tally.covariance + correction)


def draw_counts(mixing: Mixing, plan: TrafficPlan, replications: int, rng: np.random.Generator) -> Ints:
    """(R, J, A) the units of each cell."""
    shape, sizes = (replications, plan.clusters), plan.sizes
    if plan.is_roster or len(sizes.values) == 1:
        units = np.repeat(sizes.values, sizes.counts.astype(np.int64) if plan.is_roster else 1)
    else:
        units = sizes.values[pick(sizes.counts, rng.random(shape))]
    return rng.multinomial(units, mixing.draw(rng.random(shape), rng))


def draw_totals(model: Model, counts: Floats, rng: np.random.Generator) -> Floats:
    """(..., J, A) each cell's sum of outcomes, less its arm's mean under rollout."""
    shares = counts / (counts @ np.ones((counts.shape[-1], 1)))
    means = shares @ model.spillover.T + np.sqrt(model.tau2) * rng.standard_normal((*counts.shape[:-1], 1))
    return np.asarray(counts * means + np.sqrt(model.sigma2 * counts) * rng.standard_normal(counts.shape))


def _batch(
    problem: TuningProblem, mixing: Mixing, with_lm: bool, task: ReplayTask, batch: range
) -> ReplaySums:
    assigning, noise, pilot = np.random.default_rng([problem.seed, batch.start]).spawn(3)
    counts, valid, at_first = _valid_counts(mixing, problem.plan, len(batch), assigning)
    if not valid.any():
        return ReplaySums(len(batch), 0, {})
    totals = draw_totals(problem.model, counts, noise)
    if not valid.all():
        counts, totals = counts[valid], totals[valid]

    tallies: dict[Estimator, ErrorSums] = {}
    if with_lm:
        dm, lm = estimate_batch(counts, totals, problem.slopes, problem.variance)
        tallies["lm"] = ErrorSums.of(lm, np.zeros_like(task.dm_bias))
    else:
        dm = estimate_dm_batch(counts, totals, problem.variance)
    tallies["dm"] = ErrorSums.of(dm, task.dm_bias)
    if task.correction is not None:
        tallies["dm_corrected"] = _corrected(dm, tallies["dm"], task.dm_bias, task.correction, pilot)
    return ReplaySums(len(batch), at_first, tallies)


def _valid_counts(
    mixing: Mixing, plan: TrafficPlan, replications: int, rng: np.random.Generator
) -> tuple[Floats, Bools, int]:
    """Redraw replications that leave an arm empty. Those that still do are dropped, which is no bias."""
    counts = draw_counts(mixing, plan, replications, rng).astype(np.float64)
    valid = _no_arm_empty(counts)
    at_first = int(valid.sum())
    for _ in range(MAX_REDRAWS):
        if valid.all():
            break
        counts[~valid] = draw_counts(mixing, plan, int((~valid).sum()), rng)
        valid = _no_arm_empty(counts)
    return counts, valid, at_first


def _no_arm_empty(counts: Floats) -> Bools:
    return np.asarray((np.ones(counts.shape[-2]) @ counts).all(axis=-1))


def _corrected(
    dm: Estimates, tally: ErrorSums, bias: Floats, correction: Floats, rng: np.random.Generator
) -> ErrorSums:
    """DM's tally, with the intervals that a fresh pilot in each replication would give."""
    added = np.maximum(np.diag(correction), 0)
    estimate = dm.estimate - bias - np.sqrt(added) * rng.standard_normal(dm.estimate.shape)
    se = np.sqrt(dm.se**2 + added)
    df = dm.df * (se / np.where(dm.se > 0, dm.se, np.nan)) ** 4
    own = ErrorSums.of(Estimates(estimate, se, df, dm.fallback), np.zeros_like(bias))
    return replace(tally, intervals=own.intervals, se=own.se, covered=own.covered)
