"""A library of probability vectors over the arms. Every design is deployed as one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats, Ints

SCALE = 2**32


def to_cuts(weights: Floats) -> Ints:
    """Cumulative integer cuts along the last axis, ending at 2³². A zero weight gets no width."""
    cumulative = np.cumsum(weights, axis=-1)
    return np.asarray(np.rint(cumulative / cumulative[..., -1:] * SCALE), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Library:
    """K probability vectors over A arms, held as the integer cuts that are deployed.

    A cluster draws one row; each of its units then draws an arm from that row.
    """

    row_cuts: Ints  # (K,)
    arm_cuts: Ints  # (K, A)
    components: Ints  # (K,) the part of a pilot that each row came from; all 0 outside pilots

    @classmethod
    def from_vectors(cls, vectors: Floats, weights: Floats, components: Ints | None = None) -> Self:
        if components is None:
            components = np.zeros(len(weights), dtype=np.int64)
        return cls(to_cuts(weights), to_cuts(vectors), components)

    @cached_property
    def vectors(self) -> Floats:
        """(K, A) each row's probabilities."""
        return np.diff(self.arm_cuts, axis=1, prepend=0) / SCALE

    @cached_property
    def weights(self) -> Floats:
        """(K,) each row's chance of being drawn."""
        return np.diff(self.row_cuts, prepend=0) / SCALE

    @cached_property
    def shares(self) -> Floats:
        """(A,) w = Σ q π."""
        return self.weights @ self.vectors

    @cached_property
    def second_moment(self) -> Floats:
        """(A, A) S = Σ q π πᵀ."""
        return (self.vectors.T * self.weights) @ self.vectors

    @property
    def correlations(self) -> Floats:
        """(A,) the correlation of each arm's indicator between two units of one cluster."""
        w = self.shares
        return np.clip((np.diag(self.second_moment) - w**2) / (w * (1 - w)), 0, 1)

    @property
    def rho_t(self) -> float:
        """The correlation pooled over arms."""
        same = self.shares @ self.shares
        return float(np.clip((np.trace(self.second_moment) - same) / (1 - same), 0, 1))

    @property
    def exposure(self) -> Floats:
        """(A, A) the chance that another unit of the cluster has arm l, given that this one has arm m."""
        return self.second_moment / self.shares[:, None]
