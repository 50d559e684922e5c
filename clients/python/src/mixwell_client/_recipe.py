"""The assignment recipe, arranged so that a unit costs one hash and one search."""

import hashlib
import importlib
from bisect import bisect_right
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

from mixwell_client._conditions import compile_condition

SCALE = 2**32

Reason = Literal[
    "assigned",
    "override",
    "outside_audience",
    "outside_traffic",
    "draft",
    "paused",
    "stopped",
    "shipped",
    "serve_where",
    "no_snapshot",
    "invalid_id",
]


class Assignment(namedtuple("Assignment", "arm probability config enrolled revision")):
    """A unit's arm. `probability` is the arm's chance in its cluster's row; None unless enrolled.

    `config` is shared between calls: copy it before changing it. `revision` is None without a snapshot.
    `reason` says why the unit has this arm. It is no part of the tuple, which unpacks into five values.
    """

    arm: str
    probability: float | None
    config: Mapping[str, Any] | None
    enrolled: bool
    revision: int | None
    reason: Reason = "assigned"

    def _because(self, reason: Reason) -> Self:
        self.reason = reason
        return self

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, reason={self.reason!r})"


def _quickest_sha256() -> Callable[[bytes], "hashlib._Hash"]:
    """CPython's own SHA-256 where there is one: on short ids, OpenSSL's set-up costs more than the hash."""
    for module in ("_sha2", "_sha256"):
        try:
            found: Callable[[bytes], hashlib._Hash] = importlib.import_module(module).sha256
        except ImportError:
            continue
        return found
    return hashlib.sha256


_sha256 = _quickest_sha256()


class _Row(NamedTuple):
    cuts: list[bytes]
    assignments: list[Assignment]


class Recipe:
    """One snapshot, checked and ready to assign from. Raises if it is not one that this client can follow."""

    def __init__(self, snapshot: Mapping[str, Any]) -> None:
        _check(snapshot)
        self.snapshot = snapshot
        arms, status, default = snapshot["arms"], snapshot["status"], snapshot["default_arm"]
        self.invalid_id = self._unenrolled(default, "invalid_id")
        self._outside_audience = self._unenrolled(default, "outside_audience")
        self._outside_traffic = self._unenrolled(default, "outside_traffic")
        self._not_running = (
            None if status == "running" else self._unenrolled(default, "shipped" if default else status)
        )
        self._overrides = {
            cluster.encode(): self._unenrolled(arms.index(arm), "override")
            for cluster, arm in snapshot.get("overrides", {}).items()
        }
        self._serve_where = [
            (compile_condition(rule["when"]), self._unenrolled(arms.index(rule["arm"]), "serve_where"))
            for rule in snapshot.get("serve_where", ())
        ]
        self._in_audience = compile_condition(snapshot["audience"]) if snapshot.get("audience") else None
        self._bounds = _as_bytes([bound for piece in sorted(snapshot["slices"]) for bound in piece])
        self._everyone = sum(end - start for start, end in snapshot["slices"]) == SCALE
        self._layer = _sha256(snapshot["layer_salt"].encode() + b":").copy
        self._salted = _sha256(snapshot["salt"].encode() + b":").copy
        self._row_cuts = _as_bytes(snapshot["row_cuts"])
        self._rows: list[_Row | None] = [None] * len(snapshot["row_cuts"])
        self._round_starts = [1000 * later["starts_at"] for later in snapshot.get("rounds", ())]
        self._round_cuts = [_as_bytes(later["cuts"]) for later in snapshot.get("rounds", ())]
        self._whole_cluster = [self._assignment(arm, 1.0) for arm in range(len(arms))]

    def assign(
        self, cluster: bytes, units: list[bytes], attributes: Mapping[str, Any], started_at: int
    ) -> list[Assignment]:
        """Each unit's assignment. `started_at` is in microseconds since 1970."""
        if self._overrides and cluster in self._overrides:
            return [self._overrides[cluster]] * len(units)
        if self._not_running is not None:
            shipped = (assignment for matches, assignment in self._serve_where if matches(attributes))
            return [next(shipped, self._not_running)] * len(units)
        if self._in_audience is not None and not self._in_audience(attributes):
            return [self._outside_audience] * len(units)
        if not self._everyone:
            state = self._layer()
            state.update(cluster)
            if not bisect_right(self._bounds, state.digest()) & 1:
                return [self._outside_traffic] * len(units)
        state = self._salted()
        state.update(cluster)
        digest = state.digest()
        if self._round_starts and (number := bisect_right(self._round_starts, started_at)):
            return [self._whole_cluster[bisect_right(self._round_cuts[number - 1], digest)]] * len(units)
        index = bisect_right(self._row_cuts, digest)
        cuts, assignments = self._rows[index] or self._row(index)
        # The cluster's 64 hex digits fill one block of SHA-256, which is hashed once for all its units.
        resume = _sha256(f"{digest.hex()}:".encode()).copy
        result = []
        for unit in units:
            state = resume()
            state.update(unit)
            result.append(assignments[bisect_right(cuts, state.digest())])
        return result

    def _row(self, index: int) -> _Row:
        """Made at first use, so that a large library does not stall other threads when it arrives."""
        cuts = self.snapshot["arm_cuts"][index]
        widths = (end - start for start, end in pairwise([0, *cuts]))
        row = _Row(
            _as_bytes(cuts), [self._assignment(arm, width / SCALE) for arm, width in enumerate(widths)]
        )
        self._rows[index] = row
        return row

    def _unenrolled(self, index: int, reason: Reason) -> Assignment:
        return self._assignment(index, None)._because(reason)

    def _assignment(self, index: int, probability: float | None) -> Assignment:
        arm = self.snapshot["arms"][index]
        config = self.snapshot["configs"].get(arm)
        return Assignment(arm, probability, config, probability is not None, self.snapshot["revision"])


def _as_bytes(cuts: Sequence[int]) -> list[bytes]:
    """A digest sorts before these four bytes exactly when its draw is below the cut. All are below 2³²."""
    return [cut.to_bytes(4, "big") for cut in cuts if cut < SCALE]


def _check(snapshot: Mapping[str, Any]) -> None:
    if snapshot["recipe"] not in (1, 2):
        raise ValueError(f"the snapshot uses recipe {snapshot['recipe']!r}; upgrade mixwell-client")
    arms, rows = len(snapshot["arms"]), snapshot["arm_cuts"]
    bounds = [bound for piece in sorted(snapshot["slices"]) for bound in piece]
    over_arms = [*rows, *(later["cuts"] for later in snapshot.get("rounds", ()))]
    if not (
        0 <= snapshot["default_arm"] < arms
        and len(rows) == len(snapshot["row_cuts"])
        and all(len(cuts) == arms for cuts in over_arms)
        and all(map(_are_cuts, [snapshot["row_cuts"], [*bounds, SCALE], *over_arms]))
    ):
        raise ValueError("the snapshot's arms, slices and cuts do not fit together")


def _are_cuts(cuts: list[int]) -> bool:
    return cuts[0] >= 0 and cuts[-1] == SCALE and cuts == sorted(cuts) and isinstance(sum(cuts), int)
