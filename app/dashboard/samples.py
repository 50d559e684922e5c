"""Sample clusters, to show what a design does."""

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import SCALE, Library

CLUSTERS, UNITS = 12, 20
STEPS = 20  # of the slider, from rho_t 0 to 1


def from_library(library: Library) -> Ints:
    """(CLUSTERS, UNITS) arms, drawn as deployed. A pilot's components each get their share of the rows."""
    rng = np.random.default_rng(0)
    # Evenly spaced draws, or so few rows could miss a component or an arm altogether.
    rows = np.searchsorted(
        library.row_cuts, (np.arange(CLUSTERS) + rng.random(CLUSTERS)) / CLUSTERS * SCALE, "right"
    )
    rows = rows[np.lexsort((rng.random(CLUSTERS), library.components[rows]))]
    draws = rng.integers(SCALE, size=(CLUSTERS, UNITS, 1))
    return np.asarray((draws >= library.arm_cuts[rows, None, :]).sum(axis=2))


def from_urn(
    shares: Floats, rho_t: float, groups: Ints | None = None, rho_within: float = 0, clusters: int = CLUSTERS
) -> Ints:
    """(clusters, UNITS) arms under the ideal Dirichlet design, by Pólya's urn.

    Unit i copies an earlier unit with chance i / (i + κ), and otherwise draws afresh. Every `rho_t` uses
    the same random numbers, so that moving the slider changes a few units at a time.
    """
    groups = np.arange(len(shares)) if groups is None else groups
    draws = np.random.default_rng(0).random((1 + groups.max() + 1, 3, clusters, UNITS))
    draws[0, 2, :, 0] = (np.argsort(draws[0, 2, :, 0]) + 0.5) / clusters  # so that rho_t 1 shows the shares
    chosen = _urn(np.bincount(groups, shares).astype(float), rho_t, draws[0])
    arms = np.zeros_like(chosen)
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        inside = members[_urn(shares[members], rho_within, draws[1 + group])] if len(members) > 1 else members
        arms = np.where(chosen == group, inside, arms)
    return arms


def _urn(weights: Floats, rho: float, draws: Floats) -> Ints:
    whether, whom, fresh = draws
    cuts = np.cumsum(weights)[:-1] / weights.sum()
    picks, rows = np.searchsorted(cuts, fresh, "right"), np.arange(len(fresh))
    for unit in range(1, UNITS):
        copies = whether[:, unit] < unit * rho / (unit * rho + 1 - rho)
        picks[:, unit] = np.where(copies, picks[rows, (whom[:, unit] * unit).astype(int)], picks[:, unit])
    return np.asarray(picks)
