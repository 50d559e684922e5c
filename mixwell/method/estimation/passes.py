"""An analysis's two passes over a part: one sums what the fits need, the other what their errors need.

A group is the whole table, the clusters with one value of the segment, or those of one component of a pilot.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Generic, Literal, TypeVar

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.design.library import Library
from mixwell.method.estimation.assignment import AssignmentCounts
from mixwell.method.estimation.cells import Cells, CellTable, Part, parts_of
from mixwell.method.estimation.diagnostics import (
    AddedTerms,
    HorvitzThompsonSums,
    ResidualSums,
    ScoreSums,
    direct_targets,
    inverse_chances,
    must_pool,
)
from mixwell.method.estimation.fit import Fit, Gram, gram_sums, solve
from mixwell.method.estimation.kernel import sandwich_sums
from mixwell.method.estimation.options import EstimationOptions, check_range, summary_entries
from mixwell.method.estimation.sample import Block, blocks, split
from mixwell.method.estimation.sandwich import SandwichSums
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.estimation.sums import Sums, merge, sum_chunks
from mixwell.method.runner import Runner

Group = tuple[Literal["whole", "segment", "component"], int]
Key = tuple[Group, str]  # with a metric
WHOLE: Group = ("whole", 0)
T = TypeVar("T")
Step = Callable[[EstimationOptions, Key, Block], T]
METRICS_PER_CHUNK = 6  # keeps a chunk to seconds, and its part's cells to a few hundred megabytes


@dataclass(frozen=True)
class FitSums(Sums):
    """The first pass, for one metric in one group."""

    dm: Gram
    lm: Gram | None  # a pilot's components get DM alone
    square_moments: (
        Floats | None
    )  # (A, d, d - 1) moments of the regressors with their squares; for the whole only
    squared_counts: Floats  # (A,) Σ n² over cells
    squares: float  # of centred outcomes
    offset: float  # the outcomes' centre, times their number

    @property
    def units(self) -> float:
        return float(self.dm.n.sum())

    @property
    def centre(self) -> float:
        return self.offset / max(self.units, 1)

    @property
    def rounding(self) -> float:
        """The size below which a standard error is only floating-point rounding."""
        spread = float(np.sqrt(self.squares / max(self.units, 1)))
        return 1e-10 * spread if spread > 1e-14 * abs(self.centre) else 1e-10 * abs(self.centre)


@dataclass(frozen=True)
class PassSums(Sums, Generic[T]):
    """What one pass sums."""

    assigned: dict[Group, AssignmentCounts]
    metrics: dict[Key, T]


@dataclass(frozen=True)
class DiagnosticFits:
    """What the second pass needs for the figures that are given for the whole only."""

    direct: Floats  # (A, d) targets
    spillover: AddedTerms
    linear_fit: Fit | None  # the fit that squared terms are added to, where that is not LM
    linearity: AddedTerms
    presence: Fit | None  # DM of having an outcome, if some are missing
    inverse: Floats | None  # (A, K) Horvitz–Thompson weights, if rows were logged


@dataclass(frozen=True)
class MetricFits:
    """The fits of one metric in one group."""

    dm: Fit
    lm: Fit | None
    diagnostics: DiagnosticFits | None


@dataclass(frozen=True)
class DiagnosticSums(Sums):
    direct: SandwichSums
    spillover: ScoreSums
    linearity: ScoreSums
    presence: SandwichSums | None
    horvitz_thompson: HorvitzThompsonSums | None


@dataclass(frozen=True)
class VarianceSums(Sums):
    """The second pass, for one metric in one group."""

    dm: SandwichSums
    lm: SandwichSums | None = None
    residuals: ResidualSums | None = None
    diagnostics: DiagnosticSums | None = None


@dataclass(frozen=True)
class Passes:
    """Runs passes over some metrics of a table."""

    table: CellTable
    metrics: tuple[str, ...]
    options: EstimationOptions

    @property
    def basis(self) -> Floats:
        return self.options.slopes.basis(len(self.table.arms))

    @property
    def entries(self) -> int:
        values = self.table.segments[self.options.segment] if self.options.segment else ()
        return summary_entries(len(self.basis), self.basis.shape[1], len(self.metrics), 1 + len(values))

    def run(self, runner: Runner, step: Step[T], count: bool = False, entries: int = 0) -> PassSums[T]:
        """Sum `step`, of about `entries` numbers, over each group. `count` adds what was assigned."""
        chunks = [
            (part, self.metrics[i : i + METRICS_PER_CHUNK], count and i == 0)
            for part in parts_of(self.table)
            for i in range(0, max(len(self.metrics), 1), METRICS_PER_CHUNK)
        ]
        return sum_chunks(
            runner, partial(_sum_chunk, self.options, self.basis, step), chunks, entries or self.entries
        )


def _sum_chunk(
    options: EstimationOptions, basis: Floats, step: Step[T], chunk: tuple[Part, tuple[str, ...], bool]
) -> PassSums[T]:
    part, metrics, count = chunk
    cells = part.load(metrics, options.segment)
    for metric in metrics:
        check_range(metric, cells.metrics[metric])
    rows = 0 if options.library is None else len(options.library.weights)
    return merge(
        PassSums(
            {group: AssignmentCounts.of(block, rows)} if count else {},
            {(group, metric): step(options, (group, metric), block) for metric in metrics},
        )
        for group, block in _grouped(cells, options.library, basis, options.slopes.coupled)
    )


def sum_for_fit(options: EstimationOptions, key: Key, block: Block) -> FitSums:
    (group, metric), slopes = key, options.slopes
    sample, measure = block.sample(metric), block.source.metrics[metric]
    arms = sample.arms
    square_moments = np.stack([(a.x * a.n) @ (a.x[1:] ** 2).T for a in arms]) if group == WHOLE else None
    between = sum(a.total @ (a.total / np.maximum(a.n, 1)) for a in arms)
    return FitSums(
        Gram.of(sample.without_slopes()),
        None if group[0] == "component" else gram_sums(sample, slopes),
        square_moments,
        np.array([a.n @ a.n for a in arms]),
        float(between + measure.m2[block.cells].sum()),
        measure.centre * float(sample.observed.sum()),
    )


def fit_all(fit_sums: PassSums[FitSums], options: EstimationOptions, basis: Floats) -> dict[Key, MetricFits]:
    fits = {}
    for key, sums in fit_sums.metrics.items():
        lm = None if sums.lm is None else solve(sums.lm, options.slopes)
        diagnostics = None
        if lm is not None and sums.square_moments is not None:
            diagnostics = _fit_diagnostics(lm, sums.square_moments, fit_sums.assigned[WHOLE], options, basis)
        fits[key] = MetricFits(solve(sums.dm), lm, diagnostics)
    return fits


def _fit_diagnostics(
    lm: Fit, square_moments: Floats, assigned: AssignmentCounts, options: EstimationOptions, basis: Floats
) -> DiagnosticFits:
    slopes, gram = options.slopes, lm.gram
    pooled = slopes.sharing == "shared" or must_pool(basis[:, 1:].size, float(gram.clusters))
    # Shrinking leaves some of the linear terms in the residuals, where they would pass for curvature.
    linear_fit = solve(gram, FULL) if slopes.sharing == "shrunk" else None
    presence = None
    if np.any(gram.n < assigned.units):
        units, clusters = assigned.units, np.asarray(float(assigned.clusters))
        presence = solve(Gram(units[:, None, None], gram.n[:, None], units, assigned.cells, clusters))
    logged = options.library is not None and assigned.row_clusters is not None
    return DiagnosticFits(
        direct_targets(assigned, basis),
        AddedTerms(mean_regressors(gram, slopes)[:, None, 1:], pooled),
        linear_fit,
        AddedTerms((linear_fit or lm).apply(square_moments), pooled),
        presence,
        inverse_chances(options.library) if options.library is not None and logged else None,
    )


def mean_regressors(gram: Gram, slopes: Slopes) -> Floats:
    """(A, d) the regressors that each arm's units saw on average."""
    return np.asarray(gram.xx @ slopes.intercept(len(gram.n)) / np.maximum(gram.n, 1)[:, None])


def sum_for_errors(
    all_fits: Mapping[Key, MetricFits], options: EstimationOptions, key: Key, block: Block
) -> VarianceSums:
    metric, fits, variance = key[1], all_fits[key], options.variance
    basis = options.slopes.basis(len(block.spans))
    sample, ones, diagnostics = block.sample(metric), np.ones((len(basis), 1)), fits.diagnostics
    flat = sample.without_slopes()
    (dm,) = sandwich_sums(flat, fits.dm, [ones], variance)
    if fits.lm is None:
        return VarianceSums(dm)
    lm, *direct = sandwich_sums(
        sample, fits.lm, [basis] if diagnostics is None else [basis, diagnostics.direct], variance
    )
    residuals = sample.residuals(fits.lm.coefficients)
    components = ResidualSums.of(block, metric, sample, residuals)
    if diagnostics is None:
        return VarianceSums(dm, lm, components)

    if diagnostics.linear_fit is not None:
        residuals = sample.residuals(diagnostics.linear_fit.coefficients)
    shares = [arm.x[1:] for arm in sample.arms]
    spillover = ScoreSums.of(flat, flat.residuals(fits.dm.coefficients), shares, diagnostics.spillover)
    linearity = ScoreSums.of(sample, residuals, [x**2 for x in shares], diagnostics.linearity)
    presence = weighted = None
    if diagnostics.presence is not None:
        present = block.sample_of(block.assigned, np.concatenate([arm.n for arm in sample.arms]))
        (presence,) = sandwich_sums(present.without_slopes(), diagnostics.presence, [ones], "cr2")
    if diagnostics.inverse is not None and block.row is not None:
        overall = fits.dm.gram.xy.sum() / max(fits.dm.gram.n.sum(), 1)
        weighted = HorvitzThompsonSums.of(
            flat, flat.residuals(overall * ones), block.row, diagnostics.inverse
        )
    return VarianceSums(
        dm, lm, components, DiagnosticSums(direct[0], spillover, linearity, presence, weighted)
    )


def _grouped(
    cells: Cells, library: Library | None, basis: Floats, coupled: bool
) -> Iterator[tuple[Group, Block]]:
    for block in blocks(cells, basis, coupled):
        yield WHOLE, block
    if cells.segment is not None:
        for value, some in split(cells, cells.segment):
            yield from ((("segment", value), block) for block in blocks(some, basis, coupled))
    if library is not None and library.components.any() and cells.row is not None:
        for component, some in split(cells, library.components[cells.row]):
            yield from ((("component", component), block) for block in blocks(some, basis[:, :1]))
