"""A space of configurations. Models see it as the unit cube; users see their own parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from mixwell.method.arrays import Floats

# How far to follow the sequence in search of distinct points, where integer parameters make them collide.
_MAX_FILL = 2**14


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """(count, dimensions) the start of a scrambled Sobol' sequence."""
    points: Floats = qmc.Sobol(dimensions, rng=rng).random_base2(math.ceil(math.log2(max(count, 1))))
    return points[:count]


@dataclass(frozen=True)
class Parameter:
    name: str
    low: float
    high: float
    log: bool = False
    integer: bool = False

    @property
    def _ends(self) -> tuple[float, float]:
        # Half a step beyond each bound gives the first and last integers as much room as the others.
        pad = 0.5 if self.integer else 0.0
        low, high = self.low - pad, self.high + pad
        return (math.log(low), math.log(high)) if self.log else (low, high)

    def to_unit(self, values: Floats) -> Floats:
        start, end = self._ends
        return ((np.log(values) if self.log else values) - start) / (end - start)

    def from_unit(self, unit: Floats) -> Floats:
        start, end = self._ends
        line = start + unit * (end - start)
        values = np.exp(line) if self.log else line
        return np.clip(np.rint(values) if self.integer else values, self.low, self.high)


@dataclass(frozen=True)
class Space:
    parameters: tuple[Parameter, ...]

    @property
    def dimensions(self) -> int:
        return len(self.parameters)

    def point(self, config: Mapping[str, float]) -> Floats:
        """(D,) where a configuration lies. One beyond the bounds lies outside the cube."""
        return np.concatenate([p.to_unit(np.array([float(config[p.name])])) for p in self.parameters])

    def config(self, point: Floats) -> dict[str, int | float]:
        values = [p.from_unit(point[index : index + 1])[0] for index, p in enumerate(self.parameters)]
        return {
            p.name: int(value) if p.integer else float(value)
            for p, value in zip(self.parameters, values, strict=True)
        }

    def snap(self, points: Floats) -> Floats:
        """(n, D) the nearest points that can be deployed: within the bounds, and whole where they must be."""
        snapped = np.clip(points, 0, 1)
        for index, parameter in enumerate(self.parameters):
            if parameter.integer:
                snapped[:, index] = parameter.to_unit(parameter.from_unit(snapped[:, index]))
        return snapped

    def fill(self, count: int, seed: int) -> Floats:
        """(count, D) distinct Sobol' points; fewer where the space has no more."""
        points = self.snap(sobol(_MAX_FILL, self.dimensions, np.random.default_rng(seed)))
        first = np.sort(np.unique(points, axis=0, return_index=True)[1])
        return points[first[:count]]
