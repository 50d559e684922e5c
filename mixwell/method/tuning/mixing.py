"""How a design mixes arms: the distribution of a cluster's probability vector π.

`Finite` is a library as deployed. `Ideal` is the distribution that libraries are built to match; its
moments are exact and cost no library.

Both draw π in two steps: a lead arm m with chance w_m, then π with its density tilted by π_m / w_m. That
leaves the distribution as it is, and gives a cluster the same lead arm under every design, so that
candidates replayed on the same random numbers differ by little else than the design.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import Library


class Mixing(Protocol):
    @property
    def shares(self) -> Floats:
        """(A,) E[π]."""

    @property
    def second_moment(self) -> Floats:
        """(A, A) E[π_m π_n]."""

    @property
    def third_moment(self) -> Floats:
        """(A, A, A) E[π_m π_n π_l]."""

    def fourth_moment(self, rows: Floats) -> Floats:
        """(A, A) E[π_m π_n (rows_m·π)(rows_n·π)]."""

    def draw(self, uniforms: Floats, rng: np.random.Generator) -> Floats:
        """(…, A) a vector for each of the uniforms, which pick the lead arms."""


@dataclass(frozen=True, eq=False)
class Finite:
    library: Library

    @property
    def shares(self) -> Floats:
        return self.library.shares

    @property
    def second_moment(self) -> Floats:
        return self.library.second_moment

    @cached_property
    def third_moment(self) -> Floats:
        vectors, weights = self.library.vectors, self.library.weights
        return np.stack([(vectors.T * (weights * column)) @ vectors for column in vectors.T])

    def fourth_moment(self, rows: Floats) -> Floats:
        products = self.library.vectors * (self.library.vectors @ rows.T)
        return (products.T * self.library.weights) @ products

    def draw(self, uniforms: Floats, rng: np.random.Generator) -> Floats:
        rows, chances = self._by_lead
        return self.library.vectors[rows[pick(chances, uniforms)]]

    @cached_property
    def _by_lead(self) -> tuple[Ints, Floats]:
        """Each (lead arm, row) and its chance. Sorting lets a uniform mean a like row in every library."""
        columns = self.library.vectors.T
        rows = np.argsort(columns, axis=1, kind="stable")
        return rows.ravel(), (np.take_along_axis(columns, rows, axis=1) * self.library.weights[rows]).ravel()


@dataclass(frozen=True, eq=False)
class Ideal:
    """A Dirichlet over groups times a Dirichlet inside each. A plain Dirichlet is the case of one group.

    Each is held as its mean and its correlation 1 / (κ + 1), which stay finite at both end points.
    Leading axes hold the distribution given some units' arms.
    """

    groups: Ints  # (A,)
    between: Floats  # (…, G) the groups' mean shares
    rho_between: float
    within: Floats  # (…, A) each arm's mean share of its group
    rho_within: Floats  # (…, G)

    @classmethod
    def dirichlet(cls, weights: Floats, rho_t: float) -> Self:
        return cls.grouped(weights, np.zeros(len(weights), dtype=np.int64), 0, rho_t)

    @classmethod
    def grouped(cls, weights: Floats, groups: Ints, rho_t: float, rho_within: float) -> Self:
        totals = np.bincount(groups, weights).astype(np.float64)
        inside = np.full(len(totals), float(rho_within))
        return cls(groups, totals / totals.sum(), rho_t, weights / totals[groups], inside)

    @cached_property
    def shares(self) -> Floats:
        return self.between[..., self.groups] * self.within

    @cached_property
    def second_moment(self) -> Floats:
        return self.shares[:, None] * self._given_arm.shares

    @cached_property
    def third_moment(self) -> Floats:
        return self.second_moment[:, :, None] * self._given_arm._given_arm.shares

    def fourth_moment(self, rows: Floats) -> Floats:
        return self.second_moment * self._given_arm._given_arm._product(rows[:, None], rows[None])

    def draw(self, uniforms: Floats, rng: np.random.Generator) -> Floats:
        lead = pick(self.shares, uniforms)
        if len(self.between) == 1:
            return _tilted_dirichlet(self.within, self.rho_within[0], lead, rng)
        vectors = _tilted_dirichlet(self.between, self.rho_between, self.groups[lead], rng)[..., self.groups]
        for group, rho in enumerate(self.rho_within):
            arms = np.flatnonzero(self.groups == group)
            other = pick(self.within[arms], rng.random(lead.shape))
            own = np.where(self.groups[lead] == group, np.searchsorted(arms, lead), other)
            vectors[..., arms] *= _tilted_dirichlet(self.within[arms], rho, own, rng)
        return vectors

    @cached_property
    def _member(self) -> Floats:
        """(A, G) which group each arm is in."""
        return np.eye(self.between.shape[-1])[self.groups]

    @cached_property
    def _given_arm(self) -> "Ideal":
        """Pólya's urn: the distribution once one more unit's arm is known, with an axis for that arm."""
        rho, within = self.rho_between, self.within[..., None, :]
        between = (1 - rho) * self.between[..., None, :] + rho * self._member
        pull = self.rho_within[..., self.groups, None] * (self.groups[:, None] == self.groups)
        within = within + pull * (np.eye(len(self.groups)) - within)
        inside = self.rho_within[..., None, :]
        return Ideal(self.groups, between, rho / (1 + rho), within, inside / (1 + inside * self._member))

    def _product(self, a: Floats, b: Floats) -> Floats:
        """E[(a·π)(b·π)]."""
        weighted = self.within * a
        mean_a, mean_b, mean_ab = (x @ self._member for x in (weighted, self.within * b, weighted * b))
        rho, share = self.rho_between, self.between
        apart = (1 - rho) * (share * mean_a).sum(-1) * (share * mean_b).sum(-1)
        inside = ((1 - rho) * share + rho) * self.rho_within * (mean_ab - mean_a * mean_b)
        return np.asarray(apart + (share * (rho * mean_a * mean_b + inside)).sum(-1))


def pick(chances: Floats, uniforms: Floats) -> Ints:
    cumulative = np.cumsum(chances)
    return np.searchsorted(cumulative[:-1] / cumulative[-1], uniforms, side="right")


def _tilted_dirichlet(mean: Floats, rho: float, lead: Ints, rng: np.random.Generator) -> Floats:
    """Dir(κ·mean + e_lead). The lead's gamma has a shape of at least 1, so no row underflows to 0/0."""
    if rho < 1e-15:
        return np.broadcast_to(mean, (*lead.shape, len(mean))).copy()
    corner = np.eye(len(mean))[lead]
    if rho == 1:
        return corner
    gammas = rng.standard_gamma((1 / rho - 1) * mean + corner)
    return np.asarray(gammas / (gammas @ np.ones(len(mean)))[..., None])
