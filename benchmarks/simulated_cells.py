"""Simulated experiments under the working model, drawn as cells."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.design.library import Library
from mixwell.method.estimation.cells import Cells, CellTable, Measure, table_of_cells

ARMS = ("control", "high", "low")
BETA = np.array([5.0, 7.5, 2.5])
DELTA = np.array([[0.5, -0.5], [1.0, -1.0], [2.5, -2.5]])


def equal_design(rho_t: float, arms: int = 3) -> Library:
    return build_library(DesignSpec((1.0,) * arms, (rho_t,)))


def read_sizes(path: Path) -> Ints:
    """Every size of a CSV histogram of sizes and counts, repeated as often as it was seen."""
    with path.open(newline="") as file:
        sizes, counts = np.array(list(csv.reader(file))[1:], dtype=np.int64).T
    return np.repeat(sizes, counts)


def skewed_sizes() -> tuple[str, Ints]:
    """A name, and a pool of cluster sizes: those of the histogram at BENCH_SIZES, or else simulated ones."""
    if path := os.environ.get("BENCH_SIZES"):
        return "real", read_sizes(Path(path))
    return "simulated skewed", 1 + np.random.default_rng(0).negative_binomial(0.54, 0.0157, 12_000)


@dataclass(frozen=True)
class World:
    """The published study's three arms, with its slopes times `spillover`."""

    spillover: float = 1.0
    sigma2: float = 0.9
    tau2: float = 0.1

    @property
    def effects(self) -> Floats:
        return np.asarray(BETA[1:] + self.spillover * np.diag(DELTA[1:]) - BETA[0])

    def draw(self, library: Library, sizes: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
        """For (..., J) sizes: each cluster's row, and its (..., J, A) counts and sums of outcomes."""
        rows = rng.choice(len(library.weights), sizes.shape, p=library.weights)
        counts = rng.multinomial(sizes, library.vectors[rows])
        means = BETA + self.spillover * (counts[..., 1:] / sizes[..., None]) @ DELTA.T
        means += rng.normal(0, np.sqrt(self.tau2), (*sizes.shape, 1))
        return rows, counts, counts * means + rng.normal(size=counts.shape) * np.sqrt(self.sigma2 * counts)

    def table(self, library: Library, sizes: Ints, rng: np.random.Generator) -> CellTable:
        """One experiment, with the metric y and its rows logged."""
        rows, counts, totals = self.draw(library, sizes, rng)
        cluster, arm = np.nonzero(counts)
        n = counts[cluster, arm]
        measure = Measure(0.0, n, totals[cluster, arm], self.sigma2 * rng.gamma((n - 1) / 2, 2))
        return table_of_cells(ARMS, Cells(cluster, arm, n, {"y": measure}, rows))
