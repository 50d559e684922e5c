"""The assignment recipe, version 1. It is frozen: a unit's arm never changes across releases."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import sha256

RECIPE = 1


def draw(text: str) -> int:
    """The first eight hex digits of the text's SHA-256, as an integer."""
    return int.from_bytes(sha256(text.encode()).digest()[:4])


def pick(cuts: Sequence[int], drawn: int) -> int:
    """The first index whose cut is above the draw, so an entry of no width is never picked."""
    return bisect_right(cuts, drawn)


@dataclass(frozen=True)
class Recipe:
    status: str
    layer_salt: str
    slices: Sequence[Sequence[int]]
    salt: str
    row_cuts: Sequence[int]
    arm_cuts: Sequence[Sequence[int]]

    def enrols(self, cluster_id: str) -> bool:
        if self.status != "running":
            return False
        position = draw(f"{self.layer_salt}:{cluster_id}")
        return any(start <= position < end for start, end in self.slices)

    def assign(self, cluster_id: str, unit_ids: Iterable[str]) -> tuple[int, list[int]]:
        """An enrolled cluster's library row, and each unit's arm."""
        cluster = sha256(f"{self.salt}:{cluster_id}".encode()).hexdigest()
        row = pick(self.row_cuts, int(cluster[:8], 16))
        cuts = self.arm_cuts[row]
        return row, [pick(cuts, draw(f"{cluster}:{unit_id}")) for unit_id in unit_ids]
