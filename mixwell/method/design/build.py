"""From a request for a design to its library."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixwell.errors import Invalid, TooLarge
from mixwell.method.arrays import Floats
from mixwell.method.design.calibrate import calibrate
from mixwell.method.design.dirichlet import NestedDirichlet, sample
from mixwell.method.design.library import Library
from mixwell.method.limits import MAX_ARMS, MAX_LIBRARY_ENTRIES

MIN_SHARE = 1e-6  # below it, 32-bit cuts are too coarse to hold an arm's correlation
MAX_COMPONENTS = 32
_ROW_SUM_TOLERANCE = 1e-6
_RESOLUTION = 1e-12  # a correlation this near 0 or 1 is that end point, as far as the cuts can tell
_GROUPED_ROWS_PER_ARM = 4
_REGULARITIES = (0, 0.5, 0.9, 0.99, 1)


@dataclass(frozen=True)
class DesignSpec:
    """A Dirichlet design; a pilot if `rho_t` has several values; grouped if `groups` is given."""

    weights: tuple[float, ...]  # one per arm, positive and relative
    rho_t: tuple[float, ...]
    groups: tuple[int, ...] | None = None  # each arm's group, numbered from 0
    rho_within: float | None = None
    size: int | None = None  # rows per component; None lets it grow with the arms
    seed: int = 0


def build_library(spec: DesignSpec) -> Library:
    """The calibrated library of `spec`. A pilot gives each of its components an equal share of clusters."""
    check(spec)
    size = spec.size or default_size(len(spec.weights), len(spec.rho_t))
    parts = [_component(_nesting(spec, rho_t), size, spec.seed) for rho_t in spec.rho_t]
    rows, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    components = np.repeat(np.arange(len(parts)), [len(part) for part, _ in parts])
    library = Library.from_vectors(rows, weights, components)
    drawn = library.weights > 0
    return Library(library.row_cuts[drawn], library.arm_cuts[drawn], components[drawn])


def default_size(arms: int, components: int = 1) -> int:
    """Rows per component: a power of two, with 32 or more to an arm until snapshots would grow heavy."""
    wanted = max(256, min(32 * arms, 1024), 16 * arms)
    room = MAX_LIBRARY_ENTRIES // (arms * components)
    return 1 << min((wanted - 1).bit_length(), room.bit_length() - 1)


def check(spec: DesignSpec) -> None:
    """Refuse a design that cannot be built, without building it."""
    arms = len(spec.weights)
    _check_arms(arms, "arms")
    if not all(math.isfinite(weight) and weight > 0 for weight in spec.weights):
        raise Invalid("Every arm's weight must be a finite number above zero.", "weights")
    _check_shares(_normalised(spec.weights), "weights")
    _check_correlations(spec)
    _check_groups(spec)
    if spec.seed < 0:
        raise Invalid(f"The seed is {spec.seed}; give a whole number from 0 up.", "seed")
    size = default_size(arms, len(spec.rho_t)) if spec.size is None else spec.size
    needed = max(_rows_needed(_nesting(spec, rho_t)) for rho_t in spec.rho_t)
    if size < needed:
        raise Invalid(
            f"A library of {size} rows cannot hold this design's shares and correlations. "
            f"Give a library_size of {needed} or more.",
            "library_size",
        )
    _check_entries(size * len(spec.rho_t), arms, "library_size")


def custom_library(
    vectors: Sequence[Sequence[float]] | Floats, weights: Sequence[float] | Floats | None = None
) -> Library:
    """The library of the rows given. Each row sums to one; `weights` are relative, and equal if left out."""
    rows = _custom_rows(vectors)
    chances = np.ones(len(rows)) if weights is None else np.asarray(weights, dtype=float)
    if chances.shape != (len(rows),):
        raise Invalid(
            f"There are {len(rows)} vectors and {chances.size} weights; give one weight for each vector.",
            "library.weights",
        )
    if not (np.isfinite(chances).all() and (chances >= 0).all() and chances.any()):
        raise Invalid("Weights must be finite and not negative, and one must be above 0.", "library.weights")
    library = Library.from_vectors(rows, _normalised(chances))
    _check_shares(library.shares, "library.vectors")
    return library


def _nesting(spec: DesignSpec, rho_t: float) -> NestedDirichlet:
    """A design without groups is one group, with `rho_t` inside it."""
    shares = _normalised(spec.weights)
    if spec.groups is None or spec.rho_within is None or len(set(spec.groups)) == len(shares):
        return _ungrouped(shares, _snapped(rho_t))
    groups = np.unique(spec.groups, return_inverse=True)[1]
    between, within = _snapped(rho_t), _snapped(spec.rho_within)
    return (
        _ungrouped(shares, 1) if between == within == 1 else NestedDirichlet(shares, groups, between, within)
    )


def _ungrouped(shares: Floats, rho_t: float) -> NestedDirichlet:
    return NestedDirichlet(shares, np.zeros(len(shares), dtype=np.int64), between=0, within=rho_t)


def _snapped(rho: float) -> float:
    return round(rho) if min(rho, 1 - rho) < _RESOLUTION else rho


def _component(nesting: NestedDirichlet, size: int, seed: int) -> tuple[Floats, Floats]:
    arms, groups = nesting.membership.shape
    if groups == 1 and nesting.within == 0:
        return nesting.shares[None], np.ones(1)
    if groups == 1 and nesting.within == 1:
        return np.eye(arms), nesting.shares
    if nesting.within == 0:
        rows, weights = _component(_ungrouped(nesting.group_shares, nesting.between), size, seed)
        return rows[:, nesting.groups] * nesting.inner_shares, weights
    for regularity in _REGULARITIES:
        if calibrated := calibrate(*sample(nesting, size, seed, regularity), nesting):
            return calibrated
    raise Invalid(
        f"No library of {size} rows was found with this design's shares and correlations. "
        "Give a larger library_size, or another seed.",
        "library_size",
    )


def _rows_needed(nesting: NestedDirichlet) -> int:
    """A covariance of rank A − 1 takes A points."""
    arms, groups = len(nesting.shares), len(nesting.group_shares)
    if nesting.within == 0:
        return groups if nesting.between else 1
    return arms if groups == 1 else _GROUPED_ROWS_PER_ARM * arms


def _normalised(weights: Sequence[float] | Floats) -> Floats:
    scaled = np.asarray(weights, dtype=float) / max(weights)  # first, so that the sum cannot overflow
    return np.asarray(scaled / scaled.sum())


def _custom_rows(vectors: Sequence[Sequence[float]] | Floats) -> Floats:
    field = "library.vectors"
    if len(vectors) == 0:
        raise Invalid("The library has no vectors; give at least one.", field)
    arms = len(vectors[0])
    _check_arms(arms, field)
    _check_entries(len(vectors), arms, field)
    for index, vector in enumerate(vectors):
        if len(vector) != arms:
            raise Invalid(
                f"Vector {index} has {len(vector)} entries and vector 0 has {arms}; give one for each arm.",
                f"{field}[{index}]",
            )
    rows = np.asarray(vectors, dtype=float)
    in_range = ((rows >= 0) & (rows <= 1 + _ROW_SUM_TOLERANCE)).all(axis=1)
    valid = in_range & (np.abs(rows.clip(0, 2).sum(axis=1) - 1) <= _ROW_SUM_TOLERANCE)
    if not valid.all():
        index = int(np.argmin(valid))
        raise Invalid(
            f"Vector {index} is not a probability vector: give entries from 0 to 1 that sum to 1, "
            f"within {_ROW_SUM_TOLERANCE:g}.",
            f"{field}[{index}]",
        )
    return rows


def _check_arms(arms: int, field: str) -> None:
    if arms < 2:
        raise Invalid("A design needs control and at least one other arm.", field)
    if arms > MAX_ARMS:
        raise TooLarge(f"The design has {arms} arms, and the limit is {MAX_ARMS}. Use fewer arms.", field)


def _check_entries(rows: int, arms: int, field: str) -> None:
    if rows * arms > MAX_LIBRARY_ENTRIES:
        raise TooLarge(
            f"The library would have {rows:,} rows of {arms} arms, and the limit on rows × arms is "
            f"{MAX_LIBRARY_ENTRIES:,}. Use at most {MAX_LIBRARY_ENTRIES // arms:,} rows in all.",
            field,
        )


def _check_shares(shares: Floats, field: str) -> None:
    arm = int(np.argmin(shares))
    if shares[arm] < MIN_SHARE * (1 - 1e-3):
        raise Invalid(
            f"Arm {arm}, counting control as 0, would get {shares[arm]:.3g} of the units. "
            f"Give every arm a share of at least {MIN_SHARE:g}, or remove the arm.",
            field,
        )


def _check_correlations(spec: DesignSpec) -> None:
    if not 1 <= len(spec.rho_t) <= MAX_COMPONENTS:
        raise Invalid(f"Give from 1 to {MAX_COMPONENTS} values of rho_t, not {len(spec.rho_t)}.", "rho_t")
    if len(set(spec.rho_t)) < len(spec.rho_t):
        raise Invalid("A value of rho_t is repeated; give each value of a pilot once.", "rho_t")
    for field, values in (("rho_t", spec.rho_t), ("rho_within", (spec.rho_within or 0,))):
        for value in values:
            if not 0 <= value <= 1:
                raise Invalid(f"{field} is {value}; give a correlation from 0 to 1.", field)


def _check_groups(spec: DesignSpec) -> None:
    if spec.groups is None:
        if spec.rho_within is not None:
            raise Invalid("rho_within acts inside groups; give groups too, or leave it out.", "rho_within")
    elif spec.rho_within is None:
        raise Invalid("A grouped design needs rho_within; give 0 to mix a group's arms freely.", "rho_within")
    elif len(spec.groups) != len(spec.weights):
        raise Invalid(f"Give a group for each of the {len(spec.weights)} arms.", "groups")
    elif len(set(spec.groups)) < 2:
        raise Invalid("All the arms are in one group; make two or more, or leave groups out.", "groups")
