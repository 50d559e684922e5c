"""What was assigned, whatever the outcomes: cluster sizes, and units by arm and by library row."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.blocks import Block
from mixwell.method.estimation.results import SizeProfile
from mixwell.method.estimation.sums import Sums

MAX_BINS = 500
BINS_PER_DOUBLING = 8
EXACT_SIZES = 256


@dataclass(frozen=True)
class AssignmentCounts(Sums):
    sizes: dict[int, int]  # clusters of each size
    units: Floats  # (A,)
    cells: Floats  # (A,)
    pairs: Floats  # (A, A) Σ counts countsᵀ
    row_clusters: Floats | None  # (K,) where rows were logged
    row_units: Floats | None  # (K,)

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
