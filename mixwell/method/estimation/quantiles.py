"""Each arm's quantile, exactly, without holding all outcomes at once; and its error, after Woodruff.

The error is that of the share of the arm's units at or below the quantile, mapped back through the arm's
distribution. The whole normal curve is mapped, not only an interval's two ends, which would give far too
small an error where many outcomes are equal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.moments import MomentSums
from mixwell.method.estimation.sums import Sums
from mixwell.method.estimation.views import View

SKETCH_POINTS = (256, 4096)  # the limits for one arm in one block; the arms share the larger
FEWEST_BEYOND = 5
TOO_FEW = (
    f"Fewer than {FEWEST_BEYOND} outcomes lie beyond this quantile in this arm or in control, so it has no "
    "standard error. It needs more units, or a quantile nearer the median."
)
_SCORES = special.ndtri((np.arange(200) + 0.5) / 200)


@dataclass(frozen=True)
class Ranked(Sums):
    """One arm's outcomes, as values and how many outcomes each stands for, in runs not yet merged."""

    runs: list[tuple[Floats, Ints]]
    below: int = 0  # outcomes under every value here
    slack: int = 0  # a count up to any value may be short by this many

    @classmethod
    def sketch(cls, outcomes: Floats, arms: int) -> Self:
        """Every outcome if there are few distinct ones, or else evenly spaced ones."""
        values, counts = np.unique(outcomes, return_counts=True)
        points = max(SKETCH_POINTS[0], SKETCH_POINTS[1] // arms)
        if len(values) <= points:
            return cls([(values, counts)])
        ranks = np.ceil(np.arange(1, points + 1) * len(outcomes) / points).astype(np.int64)
        weights = np.diff(ranks, prepend=0)
        return cls([(values[np.cumsum(counts).searchsorted(ranks)], weights)], slack=int(weights.max()))

    @classmethod
    def between(cls, outcomes: Floats, low: float, high: float) -> Self:
        """Every outcome above `low` and up to `high`."""
        inside = np.unique(outcomes[(low < outcomes) & (outcomes <= high)], return_counts=True)
        return cls([inside], int((outcomes <= low).sum()))

    def merged(self) -> "Distribution":
        values, inverse = np.unique(np.concatenate([run[0] for run in self.runs]), return_inverse=True)
        counts = np.bincount(inverse, np.concatenate([run[1] for run in self.runs]), len(values))
        return Distribution(np.r_[-np.inf, values], self.below + np.r_[0, np.cumsum(counts)], self.slack)


@dataclass(frozen=True)
class Distribution:
    """Rising values, from minus infinity, and how many outcomes are at or below each."""

    values: Floats
    counts: Floats
    slack: int

    @property
    def units(self) -> int:
        """All of the arm's, if this is a sketch."""
        return int(self.counts[-1])

    def places(self, ranks: Floats) -> Ints:
        return np.minimum(self.counts.searchsorted(ranks), len(self.values) - 1)

    def bracket(self, ranks: Floats) -> tuple[float, float]:
        """Values such that the outcomes of these ranks lie above the first and up to the second."""
        low = max(int(self.counts.searchsorted(ranks.min() - self.slack)) - 1, 0)
        return float(self.values[low]), float(self.values[self.places(ranks).max()])


def ranks_of(shares: Floats | float, units: int) -> Floats:
    """The ranks of the smallest outcomes with at least these shares at or below them (R's type 1)."""
    return np.asarray(np.ceil(np.atleast_1d(shares) * units * (1 - 1e-14)).clip(1, max(units, 1)))


def locate(near: Distribution, share: float, units: int) -> tuple[float, float]:
    """The quantile, and the threshold to count up to: just under it, if that count is nearer the share."""
    if not units:
        return 0.0, 0.0
    i = int(near.places(ranks_of(share, units))[0])
    value, under, up_to = float(near.values[i]), near.counts[i - 1], near.counts[i]
    ties = up_to - under > 1 and under > 0 and (up_to == units or under + up_to > 2 * share * units)
    return value, float(np.nextafter(value, -np.inf)) if ties else value


def share_errors(below: MomentSums) -> Floats:
    """(A,) the error of each arm's share of units up to its threshold."""
    shares = below.means[:, 1]
    covariance = below.errors(shares[1:] - shares[0], np.column_stack([-shares, np.ones_like(shares)]))[1]
    return np.asarray(np.sqrt(np.maximum(covariance.diagonal(), 0)))


def likely_ranks(share: float, error: float, units: int) -> Floats:
    """Equally likely ranks of the quantile, were the experiment run again."""
    return ranks_of(share + error * _SCORES, units)


def quantile_view(share: float, located: Floats, below: MomentSums, around: Sequence[Distribution]) -> View:
    """From each arm's (A, 2) quantile and threshold, and its outcomes at the likely ranks."""
    (quantiles, thresholds), units, errors = located.T, below.counts.units, share_errors(below)
    slopes = np.zeros(len(units))
    for m in np.flatnonzero(errors > 0).tolist():
        likely = around[m].values[around[m].places(likely_ranks(share, errors[m], int(units[m])))]
        slopes[m] = np.hypot.reduce(likely - quantiles[m]) / np.linalg.norm(_SCORES) / errors[m]
    centre = float(quantiles[units.argmax()])
    weights = np.column_stack([quantiles - centre + slopes * below.means[:, 1], -slopes])
    thin = np.flatnonzero(units * min(share, 1 - share) < FEWEST_BEYOND - 1e-9).tolist()
    return View(weights, centre, thresholds=thresholds, refused=dict.fromkeys(thin, TOO_FEW))
