"""What a user asks of a design, before it is built into a library."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DesignSpec:
    """A Dirichlet design; a pilot if `rho_t` has several values; grouped if `groups` is given."""

    weights: tuple[float, ...]  # one per arm, positive and relative
    rho_t: tuple[float, ...]
    groups: tuple[int, ...] | None = None  # each arm's group, numbered from 0
    rho_within: float | None = None
    size: int | None = None  # rows per component; None lets it grow with the arms
    seed: int = 0
