"""Runs the policy on simulated traffic, as the service runs it on real traffic."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixwell.method.arrays import Ints
from mixwell.method.decision.adaptive.evidence import pool_rounds
from mixwell.method.decision.adaptive.policy import (
    MAX_ROUNDS,
    AdaptiveRule,
    Memory,
    Step,
    first_clusters,
    next_step,
    screens,
)
from mixwell.method.decision.adaptive.sums import RoundLayout, RoundSums, centre_of, sum_cells, sum_table
from mixwell.method.estimation.cells import Cells, CellTable, MemoryPart
from mixwell.method.metric import Metric
from mixwell.method.runner import Inline
from mixwell.method.tuning.plan import Sizes

# The cells of new clusters, given each one's arm, or -1 for one whose units are spread evenly over the arms,
# and given how many clusters came before.
Traffic = Callable[[Ints, int, np.random.Generator], Cells]


@dataclass(frozen=True)
class SimulatedStudy:
    last: Step
    clusters: int  # enrolled, with those that had not settled by the end


def simulate_study(
    rule: AdaptiveRule,
    metrics: Sequence[Metric],
    arms: int,
    traffic: Traffic,
    rng: np.random.Generator,
    lag: int = 0,
) -> SimulatedStudy:
    """One whole study, in which `lag` more clusters enrol before a cluster has settled."""
    layout = RoundLayout(arms, MAX_ROUNDS, screens(arms, metrics[0].per == "cluster"))
    shares, waiting = [np.full(arms, 1 / arms)], deque[tuple[int, int]]()
    step, settled, enrolled = Step(Memory(), first_clusters(arms)), _Settled(metrics, layout), 0
    while step.ending is None:
        arriving = settled.clusters + step.clusters + lag - enrolled
        waiting.append((len(shares) - 1, arriving))
        enrolled += arriving
        while (due := enrolled - lag - settled.clusters) > 0:
            number, count = waiting.popleft()
            if count > due:
                waiting.appendleft((number, count - due))
            drawn = np.searchsorted(np.cumsum(shares[number])[:-1], rng.random(min(count, due)), "right")
            rows = number * arms + drawn - (arms - 1 if layout.screened else 0)
            if layout.screened and number == 0:
                drawn, rows = np.full_like(drawn, -1), np.zeros_like(rows)
            settled.add(replace(traffic(drawn, settled.clusters, rng), row=rows), len(rows))
        sums, centres = settled.sums()
        step = next_step(rule, step.memory, pool_rounds(sums, np.array(shares), centres))
        if step.shares is not None:
            shares.append(step.shares)
    return SimulatedStudy(step, enrolled)


class _Settled:
    """The settled clusters. Without covariates to refit, each batch is summed only once."""

    def __init__(self, metrics: Sequence[Metric], layout: RoundLayout) -> None:
        self.metrics, self.layout, self.clusters = metrics, layout, 0
        self._parts: list[MemoryPart] = []
        self._total: RoundSums | None = None

    def add(self, cells: Cells, clusters: int) -> None:
        self.clusters += clusters
        self._parts.append(MemoryPart(cells, {}))
        if not any(metric.covariates for metric in self.metrics):
            found = sum_cells(cells, self.metrics, self.layout, {})
            self._total = found if self._total is None else self._total + found

    def sums(self) -> tuple[RoundSums, dict[str, float]]:
        if self._total is None:
            table = CellTable((), (), {}, self.clusters, 0, tuple(self._parts))
            return sum_table(table, self.metrics, self.layout, Inline())
        measures = self._parts[0].cells.metrics
        return self._total, {m.name: centre_of(m, measures[m.name]) for m in self.metrics}


def spread_units(chosen: Ints, sizes: Ints, arms: int, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """The cluster, the arm and the units of each cell, for a `Traffic`."""
    if chosen[0] >= 0:
        return np.arange(len(chosen)), chosen, sizes
    counts = rng.multinomial(sizes, np.full(arms, 1 / arms))
    cluster, arm = np.nonzero(counts)
    return cluster, arm, counts[cluster, arm]


def draw_sizes(sizes: Sizes, count: int, rng: np.random.Generator) -> Ints:
    return np.asarray(
        sizes.values[np.searchsorted(np.cumsum(sizes.chances)[:-1], rng.random(count), "right")]
    )
