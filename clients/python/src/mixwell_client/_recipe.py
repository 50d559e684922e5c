"""The assignment recipe, version 1, arranged so that a unit costs one hash and one search."""

import hashlib
import importlib
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

SCALE = 2**32
MAX_ID_BYTES = 256


class Assignment(NamedTuple):
    """A unit's arm. `probability` is the arm's chance in its cluster's row; None unless enrolled.

    `config` is shared between calls: copy it before changing it. `revision` is None without a snapshot.
    """

    arm: str
    probability: float | None
    config: Mapping[str, Any] | None
    enrolled: bool
    revision: int | None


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


def encode_id(value: object) -> bytes | None:
    """An id's bytes, or None if the server would refuse it."""
    try:
        if isinstance(value, str):
            encoded = value.encode()
        elif hasattr(value, "__index__") and not isinstance(value, bool):
            encoded = b"%d" % value.__index__()
        else:
            return None
    except Exception:
        return None
    return encoded if 0 < len(encoded) <= MAX_ID_BYTES and 0 not in encoded else None


def encode_ids(ids: Sequence[Any]) -> list[bytes] | None:
    """The bytes of all the ids, or None unless all are valid text. One pass in C does the checking."""
    try:
        joined = "\0".join(ids).encode()
    except (TypeError, UnicodeError):
        return None
    encoded = joined.split(b"\0")
    short = len(joined) <= MAX_ID_BYTES or max(map(len, encoded)) <= MAX_ID_BYTES
    return encoded if short and len(encoded) == len(ids) and all(encoded) else None


class _Row(NamedTuple):
    cuts: list[bytes]
    assignments: list[Assignment]


class Recipe:
    """One snapshot, checked and ready to assign from. Raises if it is not one that this client can follow."""

    __slots__ = ("_bounds", "_everyone", "_layer", "_row_cuts", "_rows", "_salted", "default", "snapshot")

    def __init__(self, snapshot: Mapping[str, Any]) -> None:
        _check(snapshot)
        self.snapshot = snapshot
        self.default = self._assignment(snapshot["default_arm"], None)
        slices = sorted(snapshot["slices"]) if snapshot["status"] == "running" else []
        self._bounds = _as_bytes([bound for piece in slices for bound in piece])
        self._everyone = sum(end - start for start, end in slices) == SCALE
        self._layer = _sha256(snapshot["layer_salt"].encode() + b":").copy
        self._salted = _sha256(snapshot["salt"].encode() + b":").copy
        self._row_cuts = _as_bytes(snapshot["row_cuts"])
        self._rows: list[_Row | None] = [None] * len(snapshot["row_cuts"])

    def assign(self, cluster: bytes, units: list[bytes]) -> list[Assignment] | None:
        """Each unit's assignment, or None if the cluster is not enrolled."""
        if not self._everyone:
            state = self._layer()
            state.update(cluster)
            if not bisect_right(self._bounds, state.digest()) & 1:
                return None
        state = self._salted()
        state.update(cluster)
        digest = state.digest()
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

    def _assignment(self, index: int, probability: float | None) -> Assignment:
        arm = self.snapshot["arms"][index]
        config = self.snapshot["configs"].get(arm)
        return Assignment(arm, probability, config, probability is not None, self.snapshot["revision"])


def _as_bytes(cuts: Sequence[int]) -> list[bytes]:
    """A digest sorts before these four bytes exactly when its draw is below the cut. All are below 2³²."""
    return [cut.to_bytes(4, "big") for cut in cuts if cut < SCALE]


def _check(snapshot: Mapping[str, Any]) -> None:
    if snapshot["recipe"] != 1:
        raise ValueError(f"the snapshot uses recipe {snapshot['recipe']!r}; upgrade mixwell-client")
    arms, rows = len(snapshot["arms"]), snapshot["arm_cuts"]
    bounds = [bound for piece in sorted(snapshot["slices"]) for bound in piece]
    if not (
        0 <= snapshot["default_arm"] < arms
        and len(rows) == len(snapshot["row_cuts"])
        and all(len(cuts) == arms for cuts in rows)
        and all(map(_are_cuts, [snapshot["row_cuts"], [*bounds, SCALE], *rows]))
    ):
        raise ValueError("the snapshot's arms, slices and cuts do not fit together")


def _are_cuts(cuts: list[int]) -> bool:
    return cuts[0] >= 0 and cuts[-1] == SCALE and cuts == sorted(cuts) and isinstance(sum(cuts), int)
