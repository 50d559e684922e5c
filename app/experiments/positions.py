"""Ordered lists of positions in a layer, as [start, end) pairs."""

from collections.abc import Iterable

from mixwell.method.design.library import SCALE

Positions = list[tuple[int, int]]


def count_for(traffic: float) -> int:
    return round(traffic * SCALE)


def size(positions: Positions) -> int:
    return sum(end - start for start, end in positions)


def section(positions: Positions, skip: int, count: int) -> Positions:
    """The `count` positions that follow the first `skip`, or as many as there are."""
    taken = []
    for start, end in positions:
        first, last = start + skip, min(end, start + skip + count)
        skip = max(0, first - end)
        if first < last:
            taken.append((first, last))
            count -= last - first
    return taken


def join(first: Positions, second: Positions) -> Positions:
    joined: Positions = []
    for start, end in [*first, *second]:
        if joined and joined[-1][1] == start:
            start = joined.pop()[0]
        joined.append((start, end))
    return joined


def free(held: Iterable[Positions], used: int) -> Positions:
    """The unreserved positions. Those never used come first, as their clusters have had no treatment."""
    gaps, edge = [(used, SCALE)], 0
    for start, end in [*sorted((start, end) for positions in held for start, end in positions), (used, used)]:
        gaps.append((edge, start))
        edge = end
    return [(start, end) for start, end in gaps if start < end]
