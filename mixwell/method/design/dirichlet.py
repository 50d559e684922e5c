"""Weighted scrambled-Sobol' samples of a Dirichlet distribution, or of one nested in another.

Plain draws waste rows: a thin arm leads almost none of them, and at small κ almost none is mixed.
So rows are placed where they are needed, and weighted back to the Dirichlet:

- Dir(κw) = V·e_m + (1 − V)·Dir(κw), with m ~ w and V ~ Beta(1, κ) (Sethuraman, 1994).
- Every arm leads the same number of rows. That has density Σ π_m / (A·w_m) against Dir(κw).
- Among the rows that an arm leads, V is stratified, most finely where it leaves a row mixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from mixwell.method.arrays import Floats, Ints

# Below this κ, the strata of V stay where this κ puts them, and only their weights change.
_STRATA_KAPPA = 0.4
_EDGE = 2.0**-31
_LOG_UNDERFLOW = -30.0


@dataclass(frozen=True)
class NestedDirichlet:
    """A Dirichlet over groups of arms, times a Dirichlet inside each group."""

    shares: Floats  # (A,)
    groups: Ints  # (A,) numbered from 0
    between: float  # correlations, 1 / (κ + 1)
    within: float

    @property
    def membership(self) -> Floats:
        """(A, G) 1 where the arm is in the group."""
        return np.eye(self.groups.max() + 1)[self.groups]

    @property
    def group_shares(self) -> Floats:
        return self.shares @ self.membership

    @property
    def inner_shares(self) -> Floats:
        """(A,) each arm's share of its own group."""
        return self.shares / self.group_shares[self.groups]

    @property
    def covariance(self) -> Floats:
        """(A, A) of the rows of the ideal distribution."""
        w, v = self.group_shares, self.inner_shares
        same = self.groups[:, None] == self.groups
        pairs = np.ix_(self.groups, self.groups)
        outer = self.between * (np.diag(w) - np.outer(w, w))
        inner = self.within * same * (np.diag(v) - np.outer(v, v))
        return np.asarray(outer[pairs] * np.outer(v, v) + (outer + np.outer(w, w))[pairs] * inner)


def sample(nesting: NestedDirichlet, size: int, seed: int, regularity: float = 0) -> tuple[Floats, Floats]:
    """(K, A) rows and their (K,) weights, for K ≥ A.

    `regularity` moves each row toward w + √ρ·(e_m − w). Without groups, those A points alone have
    the Dirichlet's first two moments, so that a library with few rows can be calibrated from near them.
    """
    arms, groups = nesting.membership.shape
    points = sobol(size, 2 + groups + arms, seed)
    leaders = np.arange(size) * arms // size
    leading_groups = nesting.groups[leaders]

    outer_stick, inner_stick, mass = _sticks(points[:, :2], leaders, nesting)

    outer = _draws(points[:, 2 + arms :], nesting.group_shares, nesting.between)
    outer = _lead(outer, leading_groups, outer_stick)
    regular = _lead(np.tile(nesting.group_shares, (size, 1)), leading_groups, np.sqrt(nesting.between))
    outer += regularity * (regular - outer)

    rows = np.empty((size, arms))
    for group in range(groups):
        members, led = np.flatnonzero(nesting.groups == group), leading_groups == group
        shares, leader = nesting.inner_shares[members], np.searchsorted(members, leaders[led])
        inner, regular = _draws(points[:, 2 + members], shares, nesting.within), np.tile(shares, (size, 1))
        inner[led] = _lead(inner[led], leader, inner_stick[led])
        regular[led] = _lead(regular[led], leader, np.sqrt(nesting.within))
        rows[:, members] = outer[:, [group]] * (inner + regularity * (regular - inner))

    weights = mass / (rows @ (1 / nesting.shares))
    if regularity:
        even = nesting.shares[leaders] / np.bincount(leaders)[leaders]
        weights = (1 - regularity) * weights / weights.sum() + regularity * even
    return rows, weights / weights.sum()


def sobol(size: int, dimensions: int, seed: int) -> Floats:
    engine = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    return np.asarray(engine.random_base2((size - 1).bit_length())[:size])


def _lead(rows: Floats, leaders: Ints, stick: Floats | float) -> Floats:
    """V·e_m + (1 − V)·row."""
    led = rows * (1 - np.reshape(stick, (-1, 1)))
    led[np.arange(len(rows)), leaders] += stick
    return np.asarray(led)


def _sticks(points: Floats, leaders: Ints, nesting: NestedDirichlet) -> tuple[Floats, Floats, Floats]:
    """Each row's V between groups, its V inside its group, and the mass that the pair stands for.

    The rows that an arm leads form a grid, of bands of the first V that are cut into cells of the second.
    """
    rank, count = _ranks(points[:, 0], leaders)
    if nesting.between in (0, 1):
        bands = np.ones_like(count)
    else:
        bands = count if nesting.within in (0, 1) else np.sqrt(count).astype(np.int64)
    band = rank * bands // count
    strata = np.unique(leaders * len(leaders) + band, return_inverse=True)[1]
    cell, cells = _ranks(points[:, 1], strata)
    outer, outer_mass = _stick(band, bands, (_ranks(points[:, 0], strata)[0] + 0.5) / cells, nesting.between)
    inner, inner_mass = _stick(cell, cells, (band + 0.5) / bands, nesting.within)
    return outer, inner, outer_mass * inner_mass


def _ranks(values: Floats, strata: Ints) -> tuple[Ints, Ints]:
    """Each value's rank in its stratum, and the size of that stratum."""
    counts = np.bincount(strata)
    return np.argsort(np.lexsort((values, strata))) - (np.cumsum(counts) - counts)[strata], counts[strata]


def _stick(cell: Ints, cells: Ints, position: Floats, rho: float) -> tuple[Floats, Floats]:
    """Cut V ~ Beta(1, κ) into `cells`: its quantile at `position` inside `cell`, and that cell's mass."""
    if rho in (0, 1):
        return np.full(len(cell), float(rho)), 1 / cells
    kappa = 1 / rho - 1
    power = min(1, kappa / _STRATA_KAPPA)
    upper, lower = ((1 - (cell + step) / cells) ** power for step in (0, 1))
    return -np.expm1(np.log(upper - position * (upper - lower)) / kappa), upper - lower


def _draws(points: Floats, shares: Floats, rho: float) -> Floats:
    """Map points of the unit cube, its faces included, to Dir(κw)."""
    if rho == 0 or len(shares) == 1:
        return np.tile(shares, (len(points), 1))
    points = np.clip(points, _EDGE, 1 - _EDGE)
    if rho == 1:
        return np.asarray(np.eye(len(shares))[np.argmax(np.log(points) / shares, axis=1)])
    logs = _log_gamma_quantiles(points, (1 / rho - 1) * shares)
    return np.asarray(special.softmax(logs, axis=1))


def _log_gamma_quantiles(points: Floats, shapes: Floats) -> Floats:
    """In logs, because the quantiles of small shapes underflow. There, P(g) = gᵃ / Γ(a + 1)."""
    logs = (np.log(points) + special.gammaln(shapes + 1)) / shapes
    large = logs > _LOG_UNDERFLOW
    logs[large] = np.log(special.gammaincinv(np.broadcast_to(shapes, points.shape)[large], points[large]))
    return np.asarray(logs)
