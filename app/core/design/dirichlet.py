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

from app.core.arrays import Floats, Ints

# Below this κ, the strata of V stay where this κ puts them, and only their weights change.
_STRATA_KAPPA = 0.4
_EDGE = 2.0**-31
_LOG_UNDERFLOW = -30.0


@dataclass(frozen=True)
class Nesting:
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


def sample(nesting: Nesting, size: int, seed: int, regularity: float = 0) -> tuple[Floats, Floats]:
    """(K, A) rows and their (K,) weights, for K ≥ A.

    `regularity` moves each row toward w + √ρ·(e_m − w). Without groups, those A points alone have
    the Dirichlet's first two moments, so that a library with few rows can be calibrated from near them.
    """
    arms, groups = nesting.membership.shape
    points = sobol(size, 2 + groups + arms, seed)
    leaders = np.arange(size) * arms // size
    leading_groups = nesting.groups[leaders]

    # With one group there is no outer stick, and the inner one takes the best-spread coordinate.
    outer_stick, outer_mass = _sticks(points[:, 0], leading_groups, nesting.between)
    inner_stick, inner_mass = _sticks(points[:, min(1, groups - 1)], leaders, nesting.within)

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

    mass = outer_mass * inner_mass
    mass /= np.bincount(leaders, mass)[leaders]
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


def _sticks(order: Floats, strata: Ints, rho: float) -> tuple[Floats, Floats]:
    """V ~ Beta(1, κ) cut into one cell per row of each stratum: the cell's median and its mass."""
    if rho in (0, 1):
        return np.full(len(order), float(rho)), np.ones(len(order))
    kappa = 1 / rho - 1
    counts = np.bincount(strata)
    rank = np.argsort(np.lexsort((order, strata))) - (np.cumsum(counts) - counts)[strata]
    power = min(1, kappa / _STRATA_KAPPA)
    upper, lower = ((1 - (rank + step) / counts[strata]) ** power for step in (0, 1))
    return -np.expm1(np.log((upper + lower) / 2) / kappa), upper - lower


def _draws(points: Floats, shares: Floats, rho: float) -> Floats:
    """Map points of the unit cube, its faces included, to Dir(κw)."""
    if rho == 0 or len(shares) == 1:
        return np.tile(shares, (len(points), 1))
    points = np.clip(points, _EDGE, 1 - _EDGE)
    if rho == 1:
        return np.eye(len(shares))[np.argmax(np.log(points) / shares, axis=1)]
    logs = _log_gamma_quantiles(points, (1 / rho - 1) * shares)
    return np.asarray(special.softmax(logs, axis=1))


def _log_gamma_quantiles(points: Floats, shapes: Floats) -> Floats:
    """In logs, because the quantiles of small shapes underflow. There, P(g) = gᵃ / Γ(a + 1)."""
    logs = (np.log(points) + special.gammaln(shapes + 1)) / shapes
    large = logs > _LOG_UNDERFLOW
    logs[large] = np.log(special.gammaincinv(np.broadcast_to(shapes, points.shape)[large], points[large]))
    return np.asarray(logs)
