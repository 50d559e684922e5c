"""The planned traffic: how many clusters, and how large."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from mixwell.errors import Invalid, TooLarge
from mixwell.method.arrays import Floats, Ints

MAX_SIZE = 10_000_000
MAX_DISTINCT_SIZES = 50_000
_BINS = 4096
_TAIL = 1e-13


@dataclass(frozen=True, eq=False)
class Sizes:
    """A histogram of cluster sizes."""

    values: Ints  # distinct and rising
    counts: Floats  # positive and relative

    @classmethod
    def of(cls, values: Sequence[int] | Ints, counts: Sequence[float] | Floats | None = None) -> "Sizes":
        """From sizes in any order, each counted once unless `counts` says otherwise."""
        distinct, index = np.unique(np.asarray(values, dtype=np.int64), return_inverse=True)
        totals = np.bincount(index, weights=counts).astype(np.float64)
        return cls(distinct[totals > 0], totals[totals > 0])

    @classmethod
    def from_moments(cls, mean: float, variance: float) -> "Sizes":
        """One plus a negative binomial; or, for less spread, a Poisson blended with two adjacent sizes.

        Whole numbers with a fractional mean always vary a little, so a smaller variance is raised to that.
        """
        excess, whole = mean - 1, math.floor(mean)
        least = (mean - whole) * (whole + 1 - mean)
        adjacent = cls.of([whole, whole + 1], [whole + 1 - mean, mean - whole])
        if variance <= least:
            return adjacent
        if excess > 0 and variance > excess * (1 + 1e-9):
            sizes = _binned(stats.nbinom(excess**2 / (variance - excess), excess / variance))
        else:
            wide, part = _binned(stats.poisson(excess)), (variance - least) / max(excess - least, 1e-300)
            part = min(part, 1)
            counts = np.concatenate([part * wide.counts, (1 - part) * adjacent.counts])
            sizes = cls.of(np.concatenate([wide.values, adjacent.values]), counts)
        if not math.isclose(sizes.variance, variance, rel_tol=0.01, abs_tol=1e-6):
            raise Invalid(
                f"Sizes from 1 to {MAX_SIZE:,} with a mean of {mean:g} do not plausibly have a variance of "
                f"{variance:g}. Check both, or give size_histogram.",
                "plan.size_variance",
            )
        return sizes

    @cached_property
    def chances(self) -> Floats:
        return self.counts / float(self.counts.sum())

    @cached_property
    def mean(self) -> float:
        return float(self.chances @ self.values)

    @cached_property
    def variance(self) -> float:
        return float(self.chances @ (self.values - self.mean) ** 2)

    @cached_property
    def tuples(self) -> Floats:
        """(4,) E[N(N − 1)…(N − r + 1) / N²] for r = 1 to 4: the ordered ways to pick r distinct units."""
        size = self.values.astype(np.float64)
        return np.cumprod(size - np.arange(4)[:, None], axis=0) / size**2 @ self.chances


@dataclass(frozen=True, eq=False)
class TrafficPlan:
    clusters: int
    sizes: Sizes

    @property
    def is_roster(self) -> bool:
        """Whether the histogram lists these very clusters. If not, sizes are drawn from it."""
        counts = self.sizes.counts
        return bool(counts.sum() == self.clusters and (counts % 1 == 0).all())

    def effective_clusters(self, shares: Floats) -> float:
        """The thinnest arm's worth in clusters of equal size: min w · (Σ N)² / Σ N²."""
        return float(shares.min()) * self.clusters / (1 + self.sizes.variance / self.sizes.mean**2)


def stated_sizes(
    size: int | None = None,
    sizes: Sequence[int] | None = None,
    size_histogram: Sequence[tuple[int, float]] | None = None,
    size_mean: float | None = None,
    size_variance: float | None = None,
) -> Sizes | None:
    """The sizes that a request's `plan` states, or None if it states none."""
    if sum(way is not None for way in (size, sizes, size_histogram, size_mean)) > 1:
        raise Invalid("Give only one of size, sizes, size_histogram and size_mean.", "plan")
    if (size_mean is None) != (size_variance is None):
        raise Invalid("size_mean and size_variance go together. Give both, or give size.", "plan")
    if size is not None:
        return Sizes.of([size])
    if sizes is not None:
        return _few_enough(Sizes.of(sizes), "plan.sizes")
    if size_histogram is not None:
        if not any(count > 0 for _, count in size_histogram):
            raise Invalid("The histogram is empty. Give a size with a count above 0.", "plan.size_histogram")
        values, counts = zip(*size_histogram, strict=True)
        return _few_enough(Sizes.of(values, counts), "plan.size_histogram")
    if size_mean is not None and size_variance is not None:
        return Sizes.from_moments(size_mean, size_variance)
    return None


def _few_enough(sizes: Sizes, field: str) -> Sizes:
    if len(sizes.values) > MAX_DISTINCT_SIZES:
        raise TooLarge(
            f"{field} has {len(sizes.values):,} different sizes, and the limit is {MAX_DISTINCT_SIZES:,}. "
            "Round the large ones.",
            field,
        )
    return sizes


def _binned(excess: "stats.rv_discrete") -> Sizes:
    """The histogram of one plus `excess`. Large sizes share bins, so that any scale costs the same."""
    low, high = np.clip(np.nan_to_num([excess.ppf(_TAIL), excess.isf(_TAIL)]) + 1, 1, MAX_SIZE)
    edges = np.unique(np.rint(np.geomspace(low, high + 1, _BINS))).astype(np.int64)
    return Sizes.of((edges[:-1] + edges[1:] - 1) // 2, np.maximum(-np.diff(excess.sf(edges - 2)), 0))
