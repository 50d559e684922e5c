"""A part's cells in blocks of whole clusters, small enough for dense arithmetic to stay in the cache."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, Measure
from mixwell.method.estimation.sample import ArmCells, Sample

BLOCK_ENTRIES = 2**20
BLOCK_CLUSTERS = (4096, 32_768)


@dataclass(frozen=True)
class Block:
    """J whole clusters, with their cells in order of arm."""

    source: Cells
    cells: slice  # of the source
    order: Ints  # (C,) each cell's place in the source
    cluster: Ints  # (C,)
    spans: list[slice]  # each arm's cells
    assigned: Floats  # (C,)
    counts: Floats  # (A, J) units assigned
    sizes: Floats  # (J,)
    row: Ints | None  # (J,)
    regressors: list[Floats]  # each arm's (d, C)

    def sample(self, metric: str) -> Sample:
        measure = self.source.metrics[metric]
        return self.sample_of(measure.n[self.order].astype(np.float64), measure.total[self.order])

    def sample_of(self, n: Floats, total: Floats) -> Sample:
        """A sample of any outcome, from its (C,) counts and sums."""
        pairs = zip(self.spans, self.regressors, strict=True)
        arms = tuple(ArmCells(self.cluster[span], x, n[span], total[span]) for span, x in pairs)
        return Sample(arms, self.by_cluster(n))

    def by_cluster(self, values: Floats) -> Floats:
        """(J,) sums of (C,) values."""
        return np.asarray(np.bincount(self.cluster, values, len(self.sizes)), dtype=np.float64)


def blocks(cells: Cells, basis: Floats, coupled: bool = False) -> Iterator[Block]:
    """At least one block, so that an empty part still gives sums of the right shape.

    The second pass of a `coupled` fit can hold an A × A matrix for each cluster, so its blocks are smaller.
    """
    clusters = int(cells.cluster[-1]) + 1 if len(cells.cluster) else 0
    step = int(np.clip(BLOCK_ENTRIES // basis.size, *BLOCK_CLUSTERS))
    if coupled:
        step = min(step, 2 * BLOCK_ENTRIES // len(basis) ** 2)
    for first in range(0, max(clusters, 1), step):
        yield _block(cells, first, min(first + step, clusters), basis)


def _block(cells: Cells, first: int, last: int, basis: Floats) -> Block:
    start, stop = np.searchsorted(cells.cluster, np.array([first, last], dtype=cells.cluster.dtype))
    arm = cells.arm[start:stop].astype(np.uint8)  # a byte sorts in linear time
    order = np.argsort(arm, kind="stable")
    edges = np.searchsorted(arm[order], np.arange(len(basis) + 1, dtype=np.uint8))
    spans = [slice(*edges[m : m + 2]) for m in range(len(basis))]
    order += start
    cluster, assigned = cells.cluster[order] - first, cells.assigned[order].astype(np.float64)
    counts = np.zeros((len(basis), last - first))
    for units, span in zip(counts, spans, strict=True):
        units[cluster[span]] = assigned[span]
    sizes = counts.sum(axis=0)
    x = basis.T @ counts / np.maximum(sizes, 1)
    row = None if cells.row is None else cells.row[first:last]
    regressors = [x.take(cluster[span], axis=1) for span in spans]
    return Block(cells, slice(start, stop), order, cluster, spans, assigned, counts, sizes, row, regressors)


def split(cells: Cells, labels: Ints) -> Iterator[tuple[int, Cells]]:
    """The cells of each distinct one of the clusters' (J,) labels."""
    of_cell = labels[cells.cluster]
    order = np.argsort(of_cell, kind="stable")
    values, starts = np.unique(of_cell[order], return_index=True)
    for value, chosen in zip(values, np.split(order, starts[1:]), strict=False):
        old = cells.cluster[chosen]
        cluster = np.cumsum(np.diff(old, prepend=old[0]) > 0, dtype=np.int64)
        metrics = {
            name: Measure(m.centre, m.n[chosen], m.total[chosen], m.m2[chosen])
            for name, m in cells.metrics.items()
        }
        yield int(value), Cells(cluster, cells.arm[chosen], cells.assigned[chosen], metrics)
