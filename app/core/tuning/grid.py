"""Which candidates to try first, and which next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from app.core.tuning.problem import Candidate, Options

RHO_T = (0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1.0)
GROUPED_RHO_T = (0.0, 0.5, 0.8, 1.0)
RHO_WITHIN = (0.0, 0.4, 0.8)
_DECIMALS = 3  # a finer step changes the error by about a thousandth at most


def first_grid(options: Options, grouped: bool) -> list[Candidate]:
    grid = [Candidate(rho_t) for rho_t in options.rho_t or RHO_T]
    if grouped:
        inside = options.rho_within or RHO_WITHIN
        grid += [Candidate(rho_t, within) for within in inside for rho_t in options.rho_t or GROUPED_RHO_T]
    return list(dict.fromkeys(grid))


def next_to(best: Candidate, losses: dict[Candidate, float], tolerance: float) -> list[Candidate]:
    """Candidates to try around the best of one family, on each axis that has more than one value.

    On an open side the grid widens. Otherwise it is halved, until the neighbours are within `tolerance`.
    """
    found = []
    for axis in ("rho_t",) if best.rho_within is None else ("rho_t", "rho_within"):
        tried = sorted({getattr(candidate, axis) for candidate in losses})
        if len(tried) > 1:
            found += _along(best, axis, tried, losses, tolerance)
    return [candidate for candidate in dict.fromkeys(found) if candidate not in losses]


def beyond(tried: Sequence[float], edge: float) -> list[float]:
    """The default grid past an edge of `tried`; nothing if it is no edge."""
    return [v for v in RHO_T if (v < edge == min(tried)) or (v > edge == max(tried))]


def _along(
    best: Candidate, axis: str, tried: list[float], losses: dict[Candidate, float], tolerance: float
) -> list[Candidate]:
    def at(value: float) -> Candidate:
        change: dict[str, Any] = {axis: value}
        return replace(best, **change)

    here = getattr(best, axis)
    index = tried.index(here)
    sides = tried[max(index - 1, 0) : index] + tried[index + 1 : index + 2]
    # A step along one axis leaves the other's neighbours untried.
    untried = [side for side in sides if at(side) not in losses]
    steep = any(losses[at(side)] > losses[best] + tolerance for side in sides if side not in untried)
    halves = [round((here + side) / 2, _DECIMALS) for side in sides if steep and abs(here - side) > 1.5e-3]
    return [at(value) for value in (*beyond(tried, here), *untried, *halves)]
