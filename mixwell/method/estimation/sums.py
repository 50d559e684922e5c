"""Summaries that merge by addition, so that parts of a dataset can be read apart."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, Self, TypeVar

from mixwell.method.runner import Runner

T = TypeVar("T")
WAVE_ENTRIES = 2**24


@dataclass(frozen=True)
class Sums:
    """Sums over clusters. A field is a number, an array, other sums, a dict of those, or None."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(_add(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


S = TypeVar("S", bound=Sums)


def merge(summaries: Iterable[S]) -> S:
    """The sum of one or more summaries."""
    return reduce(operator.add, summaries)


def _add(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: _add(left.get(key), right.get(key)) for key in left | right}
    return left + right


def sum_chunks(runner: Runner, chunk: Callable[[T], S], items: Sequence[T], entries: int) -> S:
    """The sum of `chunk` over the items, with progress from 0 to 1.

    A summary holds about `entries` numbers. Large ones are merged in waves, so that few are held at once.
    """
    wave = max(2, WAVE_ENTRIES // max(entries, 1))
    return merge(
        summary
        for start in range(0, len(items), wave)
        for summary in runner.map(
            chunk, items[start : start + wave], until=min(1, (start + wave) / len(items))
        )
    )
