"""Summaries that merge by addition, so that parts of a dataset can be read apart."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, Self, TypeVar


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
