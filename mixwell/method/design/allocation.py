"""Allocating a roster: every cluster and unit is known, so all are randomized in one go.

A seed must give the same allocation in every release. All chance therefore comes from SHA-256 of the
seed and the ids, by the assignment recipe, and none of it depends on the order of the roster.
"""

import hashlib
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mixwell.errors import Invalid
from mixwell.method.design.library import Library

MAX_DRAWS = 10_000
_MIN_DRAWS = 5
_HASHES = 3_000_000  # about what the failed draws of one request may cost

Roster = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Allocation:
    arms: dict[str, list[int]]  # for each cluster, its units' arms in the roster's order
    draws: int


def allocate(library: Library, roster: Roster, seed: int, complete: bool = False) -> Allocation:
    """Draw until no arm is empty; or, if `complete`, give each arm a fixed number of whole clusters."""
    _check_roster(roster)
    widest = int(np.count_nonzero(library.vectors[library.weights > 0], axis=1).max())
    if complete and widest > 1:
        raise Invalid(
            "Complete randomization gives whole clusters to arms, and this design mixes arms in a cluster. "
            "Use a design with rho_t 1, or leave complete out.",
            "complete",
        )
    arms, reach = len(library.shares), sum(min(len(units), widest) for units in roster.values())
    if reach < arms:
        raise Invalid(
            f"Under this design the roster can fill at most {reach} of the {arms} arms. "
            "Add clusters, or use fewer arms.",
            "clusters",
        )
    if complete:
        return _complete(library, roster, seed)
    return _redrawn(library, roster, seed, whole_clusters=widest == 1)


def _redrawn(library: Library, roster: Roster, seed: int, whole_clusters: bool) -> Allocation:
    row_cuts = library.row_cuts.tolist()

    @cache
    def arm_cuts(row: int) -> list[int]:
        return list(library.arm_cuts[row].tolist())

    def draw_arms(salt: str, cluster: str, units: Sequence[str]) -> list[int]:
        digest = _hash(salt, cluster)
        cuts = arm_cuts(bisect_right(row_cuts, int(digest[:8], 16)))
        return [bisect_right(cuts, int(_hash(digest, unit)[:8], 16)) for unit in units]

    # Where a cluster has one arm, one unit of it is enough to tell whether a draw will do.
    probe = {cluster: units[:1] for cluster, units in roster.items()} if whole_clusters else roster
    cost = len(probe) + sum(map(len, probe.values()))
    limit = max(_MIN_DRAWS, min(MAX_DRAWS, _HASHES // cost))
    for draw in range(1, limit + 1):
        salt = _salt(seed, draw)
        if _fills((draw_arms(salt, *item) for item in probe.items()), len(library.shares)):
            return Allocation({name: draw_arms(salt, name, units) for name, units in roster.items()}, draw)
    remedy = "ask for complete randomization" if whole_clusters else "lower rho_t"
    raise Invalid(
        f"Each of {limit:,} draws left an arm empty: the roster is too small for this design. "
        f"Add clusters, use fewer arms or more even weights, or {remedy}.",
        "clusters",
    )


def _fills(clusters: Iterator[list[int]], arms: int) -> bool:
    seen: set[int] = set()
    for given in clusters:
        seen.update(given)
        if len(seen) == arms:
            return True
    return False


def _complete(library: Library, roster: Roster, seed: int) -> Allocation:
    counts = _apportion(library.shares.tolist(), len(roster), _salt(seed, 0))
    salt = _salt(seed, 1)
    shuffled = sorted(roster, key=lambda cluster: _hash(salt, cluster))
    arm_of = dict(zip(shuffled, (arm for arm, count in enumerate(counts) for _ in range(count)), strict=True))
    return Allocation({cluster: [arm_of[cluster]] * len(units) for cluster, units in roster.items()}, draws=1)


def _apportion(shares: list[float], clusters: int, salt: str) -> list[int]:
    """Largest remainders, with at least one cluster to an arm, and ties settled by chance."""
    counts = [max(1, math.floor(share * clusters)) for share in shares]

    def claim(arm: int) -> tuple[float, str]:
        # Rounded, since equal shares differ in the last place of their integer cuts.
        return round(shares[arm] * clusters - counts[arm], 3), _hash(salt, str(arm))

    while sum(counts) < clusters:
        counts[max(range(len(counts)), key=claim)] += 1
    while sum(counts) > clusters:
        counts[min((arm for arm, count in enumerate(counts) if count > 1), key=claim)] -= 1
    return counts


def _salt(seed: int, draw: int) -> str:
    return _hash("roster", f"{seed}:{draw}")[:32]


def _hash(prefix: str, text: str) -> str:
    return hashlib.sha256(f"{prefix}:{text}".encode()).hexdigest()


def _check_roster(roster: Roster) -> None:
    for cluster, units in roster.items():
        if not units:
            raise Invalid(f"Cluster {cluster!r} has no units; list them, or remove the cluster.", "clusters")
        if len(set(units)) < len(units):
            unit = Counter(units).most_common(1)[0][0]
            raise Invalid(
                f"Unit {unit!r} is in cluster {cluster!r} more than once; list it once.", "clusters"
            )
