"""The direct effect: of one unit's own arm, while the rest of its cluster stays as the design mixed it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.design.library import Library
from app.core.estimation.census import Census
from app.core.estimation.kernel import Estimates
from app.core.estimation.sample import Sample
from app.core.estimation.sums import Sums

SMALLEST_CHANCE = 0.02  # of an arm in any row, relative to its overall share


def direct_targets(census: Census, basis: Floats) -> Floats:
    """(A, d) the regressors of a unit that is moved to each arm, averaged over the units."""
    units = max(census.units.sum(), 1)
    own = census.clusters / units
    return np.asarray((own * np.eye(len(basis)) + (1 - own) * census.units / units) @ basis)


def inverse_chances(library: Library) -> Floats:
    """(A, K) each arm's weight in each row; all zero for an arm whose chance comes near zero in some row."""
    drawn = library.weights > 0
    usable = library.vectors[drawn].min(axis=0) >= SMALLEST_CHANCE * library.shares
    kept = drawn[:, None] & usable
    return np.ascontiguousarray((kept / np.where(kept, library.vectors, 1)).T)


@dataclass(frozen=True)
class Weighted(Sums):
    """Horvitz–Thompson sums. d is a cluster's weighted total in an arm less that in control; n its units."""

    d: Floats  # (A - 1,)
    dd: Floats
    dn: Floats
    nn: float

    @classmethod
    def of(cls, sample: Sample, deviations: list[Floats], row: Ints, inverse: Floats) -> Self:
        """`deviations` are each arm's sums about the overall mean, so that an offset adds no noise."""
        totals = sample.by_cluster(deviations) * inverse.take(row, axis=1)
        d, n = totals[1:] - totals[0], sample.observed
        return cls(d.sum(axis=1), np.vecdot(d, d), d @ n, float(n @ n))

    def estimates(self, units: float, clusters: float) -> Estimates:
        estimate = self.d / max(units, 1)
        squares = np.maximum(self.dd - 2 * estimate * self.dn + estimate**2 * self.nn, 0)
        df = np.full_like(estimate, clusters - 1 if clusters > 1 else np.nan)
        se = np.sqrt(squares * clusters / df) / max(units, 1)
        return Estimates(estimate, se, df, np.zeros(len(df), dtype=np.bool_))
