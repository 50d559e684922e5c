"""Counts of what was assigned, whatever the outcomes, and the sample-ratio check on them.

Units of a cluster share a library row, so the usual chi-square test would fail many correct experiments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import Library
from mixwell.method.estimation.results import SampleRatio, SizeProfile
from mixwell.method.estimation.sample import Block
from mixwell.method.estimation.sums import Sums
from mixwell.method.estimation.totals import ClusterTotals

MAX_BINS = 500
BINS_PER_DOUBLING = 8
EXACT_SIZES = 256
THRESHOLD = 0.001
MAX_POOLS = 64
POOL_CLUSTERS = 5
PLENTY = 200  # an expected count or a variance from which the chi-square's far tail can be trusted
SIMULATE_BELOW = 0.01  # above it the chi-square stands, being far from the threshold
DRAWS, BATCH, ENOUGH = 40_000, 1000, 25
ROWS_SIMULATED = 64


@dataclass(frozen=True)
class AssignmentCounts(Sums):
    """Cluster sizes, and units by arm and by library row."""

    sizes: dict[int, int]  # clusters of each size
    units: Floats  # (A,)
    cells: Floats  # (A,)
    pairs: Floats  # (A, A) Σ counts countsᵀ
    row_clusters: Floats | None  # (K,) where rows were logged
    row_units: Floats | None  # (K,)
    totals: ClusterTotals | None = None  # of units

    @classmethod
    def of(cls, block: Block, rows: int = 0) -> Self:
        sizes, clusters = _tally(block.sizes.astype(np.int64))
        row = block.row if rows else None
        return cls(
            dict(zip(sizes.tolist(), clusters.tolist(), strict=True)),
            block.counts.sum(axis=1),
            np.array([span.stop - span.start for span in block.spans], dtype=np.float64),
            block.counts @ block.counts.T,
            None if row is None else np.bincount(row, minlength=rows).astype(np.float64),
            None if row is None else np.bincount(row, block.sizes, rows).astype(np.float64),
            ClusterTotals.of(block, block.sizes, rows),
        )

    @property
    def clusters(self) -> int:
        return sum(self.sizes.values())

    @property
    def mixed(self) -> bool:
        return bool(self.cells.sum() > self.clusters)

    @property
    def histogram(self) -> Ints:
        """(H, 2) each size and its number of clusters, by rising size."""
        return np.array(sorted(self.sizes.items()), dtype=np.int64).reshape(-1, 2)

    def profile(self) -> SizeProfile | None:
        if not self.clusters:
            return None
        sizes, counts = self.histogram.T
        mean = float(np.average(sizes, weights=counts))
        variance = float(np.average((sizes - mean) ** 2, weights=counts))
        ranks = np.ceil(np.array([50, 90, 99]) * self.clusters / 100)
        median, p90, p99 = sizes[np.searchsorted(np.cumsum(counts), ranks)].tolist()
        effective = self.clusters / (1 + variance / mean**2)
        return SizeProfile(
            mean, variance, int(sizes[0]), median, p90, p99, int(sizes[-1]), effective, _binned(sizes, counts)
        )


def _tally(sizes: Ints) -> tuple[Ints, Ints]:
    if sizes.max(initial=0) > len(sizes):
        return np.unique(sizes, return_counts=True)
    counts = np.bincount(sizes)  # far quicker than sorting
    return np.flatnonzero(counts), counts[counts > 0]


def _binned(sizes: Ints, counts: Ints) -> list[tuple[int, int]]:
    if len(sizes) > MAX_BINS:
        coarse = EXACT_SIZES + np.ceil(BINS_PER_DOUBLING * np.log2(np.maximum(sizes, 1) / EXACT_SIZES))
        starts = np.unique(np.where(sizes > EXACT_SIZES, coarse, sizes), return_index=True)[1]
        units, counts = np.add.reduceat(sizes * counts, starts), np.add.reduceat(counts, starts)
        sizes = np.rint(units / counts).astype(np.int64)
    return list(zip(sizes.tolist(), counts.tolist(), strict=True))


def check_sample_ratio(
    assigned: AssignmentCounts, library: Library | None, shares: tuple[float, ...] | None
) -> SampleRatio:
    units = assigned.units.astype(np.int64).tolist()
    if library is not None:
        intended = library.shares
    elif shares is not None:
        intended = np.array(shares) / sum(shares)
    elif assigned.clusters and not all(units):
        return SampleRatio(False, 0.0, units)  # whatever the shares were, every arm had one
    else:
        reason = "Neither a design nor intended shares were given, so there is nothing to test against."
        return SampleRatio(None, None, units, unavailable=reason)
    if not assigned.clusters:
        return SampleRatio(None, None, units, intended.tolist(), unavailable="No unit has been assigned yet.")

    if library is not None and assigned.mixed and (library.vectors.max(axis=1) == 1).all():
        # A cluster-uniform design cannot give a cluster two arms, whichever rows were drawn.
        return SampleRatio(False, 0.0, units, intended.tolist(), "two_stage", p_arms=0.0)

    clusters, row_units = assigned.row_clusters, assigned.row_units
    if library is not None and len(library.weights) == 1:  # every cluster's row is known without a log
        clusters, row_units = np.array([float(assigned.clusters)]), assigned.units.sum(keepdims=True)
    if library is None or clusters is None or row_units is None:
        p = robust_p(assigned.units, assigned.pairs, assigned.clusters, intended)
        return SampleRatio(p >= THRESHOLD, p, units, intended.tolist(), "cluster_robust")
    rng = np.random.default_rng(0)
    p_rows, p_arms = rows_p(clusters, library, rng), arms_p(assigned.units, row_units, library.vectors, rng)
    p = min(1.0, 2 * min(p_rows, p_arms))
    return SampleRatio(p >= THRESHOLD, p, units, intended.tolist(), "two_stage", p_rows, p_arms)


def rows_p(clusters: Floats, library: Library, rng: np.random.Generator) -> float:
    """Pearson's test of the (K,) clusters per row against the library's weights."""
    if clusters[library.weights == 0].any():
        return 0.0
    total = int(clusters.sum())
    pools = _pools(library, total)
    chances = np.bincount(pools, library.weights)
    if len(chances) < 2:
        return 1.0

    def pearson(counts: Floats | Ints) -> Floats:
        return np.asarray(((counts - total * chances) ** 2 / (total * chances)).sum(axis=-1))

    statistic = float(pearson(np.bincount(pools, clusters)))
    p = float(special.chdtrc(len(chances) - 1, statistic))
    if p > SIMULATE_BELOW or total * chances.min() >= PLENTY:
        return p
    return _simulated(statistic, lambda: pearson(rng.multinomial(total, chances, BATCH)))


def _pools(library: Library, clusters: int) -> Ints:
    """(K,) a pool for each row. Thin rows join similar ones, so that a loss in one arm still shows."""
    vectors, weights = library.vectors, library.weights
    least = max(POOL_CLUSTERS / clusters, 1 / max(MAX_POOLS, 2 * vectors.shape[1]))
    order = np.lexsort((vectors.max(axis=1), vectors.argmax(axis=1)))
    mass = np.cumsum(weights[order])
    ends = [int(np.searchsorted(mass, least * (1 - 1e-6)))]
    while ends[-1] < len(mass):
        ends.append(int(mass.searchsorted(mass[ends[-1]] + least * (1 - 1e-6))))
    pools = np.empty(len(mass), dtype=np.int64)
    pools[order] = np.searchsorted(ends[:-2], np.arange(len(mass)))  # what is left over joins the last pool
    return pools


def arms_p(units: Floats, row_units: Floats, vectors: Floats, rng: np.random.Generator) -> float:
    """The (A,) units per arm against what the rows that were drawn lead one to expect."""
    expected = row_units @ vectors
    values, axes = np.linalg.eigh(np.diag(expected) - (vectors.T * row_units) @ vectors)
    kept = values > 1e-9 + 1e-14 * expected.sum()
    if np.abs((units - expected) @ axes[:, ~kept]).max(initial=0) > 0.01:
        return 0.0
    if not kept.any():
        return 1.0

    def distance(counts: Floats | Ints) -> Floats:
        return np.asarray((((counts - expected) @ axes[:, kept]) ** 2 / values[kept]).sum(axis=-1))

    statistic = float(distance(units))
    p = float(special.chdtrc(kept.sum(), statistic))
    if p > SIMULATE_BELOW or values[kept].min() >= PLENTY:
        return p
    sizes, chances = _few_rows(row_units, vectors)
    shape = (BATCH, len(sizes))
    return _simulated(statistic, lambda: distance(rng.multinomial(sizes, chances, shape).sum(axis=1)))


def _few_rows(row_units: Floats, vectors: Floats) -> tuple[Ints, Floats]:
    """The rows that add the most variance, and the rest pooled by main arm, which favours passing."""
    pools = vectors.argmax(axis=1) + ROWS_SIMULATED
    noisiest = np.argsort(-row_units * (1 - (vectors**2).sum(axis=1)), kind="stable")[:ROWS_SIMULATED]
    pools[noisiest] = np.arange(len(noisiest))
    expected = np.stack([np.bincount(pools, row_units * column) for column in vectors.T], axis=1)
    expected = expected[expected.any(axis=1)]
    sizes = expected.sum(axis=1)
    return np.rint(sizes).astype(np.int64), expected / sizes[:, None]


def _simulated(statistic: float, draw: Callable[[], Floats]) -> float:
    """A Monte Carlo p-value that stops early once it is plainly not small (Besag and Clifford, 1991)."""
    reached = draws = 0
    while draws < DRAWS and reached < ENOUGH:
        reached += int((draw() >= statistic * (1 - 1e-9)).sum())
        draws += BATCH
    return (reached + 1) / (draws + 1)


def robust_p(units: Floats, pairs: Floats, clusters: int, shares: Floats) -> float:
    """Pearson's statistic against the shares, corrected for clustering (Rao and Scott, 1984).

    `pairs` is Σ counts countsᵀ. The correction is made twice and the larger p-value stands: from how often
    units of one cluster share an arm, which holds when an arm is rare; and from how the clusters' counts
    vary, which holds under any design.
    """
    total, squares, df = units.sum(), pairs.sum(), len(shares) - 1
    statistic = ((units - total * shares) ** 2 / shares).sum()
    unlike = (squares - np.trace(pairs)) / max((squares - total) * (1 - shares @ shares), 1e-300)
    p_pooled = special.chdtrc(df, statistic / (total + (squares - total) * np.clip(1 - unlike, 0, 1)))

    centring = (np.eye(len(shares)) - (units / total)[:, None]) / np.sqrt(shares)[:, None]
    spread = centring @ pairs @ centring.T * clusters / max(clusters - 1, 1)
    if clusters < 2 or np.trace(spread) <= 1e-12 * squares:
        return float(p_pooled)
    width = np.trace(spread) ** 2 / (spread**2).sum()
    effective = (clusters - 1) * width
    return float(max(p_pooled, special.fdtrc(width, effective, statistic / np.trace(spread))))
