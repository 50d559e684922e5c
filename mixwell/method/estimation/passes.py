"""An analysis's two passes over a part: one sums what the fits need, the other what their errors need.

A group is the whole table, the clusters with one value of the segment, or those of one component of a pilot.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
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
from mixwell.method.estimation.effects import rounding_of
from mixwell.method.estimation.fit import Fit, Gram, gram_sums, solve
from mixwell.method.estimation.kernel import sandwich_sums
from mixwell.method.estimation.moments import MomentSums, PairCounts
from mixwell.method.estimation.options import MIN_OUTCOME, EstimationOptions, check_range, summary_entries
from mixwell.method.estimation.sample import Block, Sample, blocks, split
from mixwell.method.estimation.sandwich import SandwichSums
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.estimation.sums import Sums, merge, sum_chunks
from mixwell.method.estimation.views import PLAIN, View
from mixwell.method.runner import Runner

Group = tuple[Literal["whole", "segment", "component"], int]
Key = tuple[Group, str]  # with a metric
WHOLE: Group = ("whole", 0)
T = TypeVar("T")
Step = Callable[[EstimationOptions, Key, Block], T]
METRICS_PER_CHUNK = 6  # keeps a chunk to seconds, and its part's cells to a few hundred megabytes


@dataclass(frozen=True)
class Views:
    """How each estimator sees one metric in one group, and what was found of its covariates."""

    dm: View = PLAIN
    lm: View = PLAIN
    unused: tuple[str, ...] = ()
    unbalanced: tuple[str, ...] = ()  # those that differ between arms beyond chance


@dataclass(frozen=True)
class FitSums(Sums):
    """The first pass, for one metric in one group."""

    dm: Gram
    lm: Gram | None  # a pilot's components get DM alone
    square_moments: Floats | None  # (A, d, F) of the regressors with the squared shares; for the whole only
    counts: PairCounts
    squares: float  # of centred outcomes
    magnitude: float  # the sum of the cells' absolute totals, which does not underflow as `squares` can
    offset: float  # the outcomes' centre, times their number

    @property
    def units(self) -> float:
        return float(self.dm.n.sum())

    @property
    def centre(self) -> float:
        return self.offset / max(self.units, 1)

    @property
    def rounding(self) -> float:
        return rounding_of(float(np.sqrt(self.squares / max(self.units, 1))), self.centre)

    @property
    def unit(self) -> float:
        """1, or if the outcomes are too small to square, a power of two near their size."""
        size = self.magnitude / max(self.units, 1)
        return 2.0 ** math.floor(math.log2(size)) if 0 < size < MIN_OUTCOME else 1.0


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
    inverse: Floats | None  # (A, K) Horvitz–Thompson weights, if rows were logged


@dataclass(frozen=True)
class MetricFits:
    """The fits of one metric in one group."""

    views: Views
    dm: Fit
    lm: Fit | None
    diagnostics: DiagnosticFits | None
    incomplete: bool  # some units have no outcome


@dataclass(frozen=True)
class DiagnosticSums(Sums):
    direct: SandwichSums
    spillover: ScoreSums
    linearity: ScoreSums
    horvitz_thompson: HorvitzThompsonSums | None


@dataclass(frozen=True)
class VarianceSums(Sums):
    """The second pass, for one metric in one group."""

    dm: SandwichSums
    between: float  # squares of DM's residuals between cells
    within: float  # and within them
    missing: MomentSums | None  # of having no outcome, if some units have none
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
    def groups(self) -> int:
        return 1 + len(self.table.segments[self.options.segment] if self.options.segment else ())

    @property
    def entries(self) -> int:
        return summary_entries(len(self.basis), self.basis.shape[1], len(self.metrics), self.groups)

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
    return merge(
        PassSums(
            {group: AssignmentCounts.of(block, options.rows)} if count else {},
            {(group, metric): step(options, (group, metric), block) for metric in metrics},
        )
        for group, block in _grouped(cells, options.library, basis, options.slopes.coupled)
    )


def sum_for_fit(
    all_views: Mapping[Key, Views], options: EstimationOptions, key: Key, block: Block
) -> FitSums:
    (group, metric), views = key, all_views.get(key, Views())
    sample, lm_sample = _samples(views, block, metric)
    arms = sample.arms
    square_moments = None
    if group == WHOLE:
        pairs = zip(arms, block.regressors, strict=True)
        square_moments = np.stack([(a.x * a.n) @ (shares[1:] ** 2).T for a, shares in pairs])
    between = sum(a.total @ (a.total / np.maximum(a.n, 1)) for a in arms)
    return FitSums(
        Gram.of(sample.without_slopes()),
        None if group[0] == "component" else gram_sums(lm_sample, options.slopes),
        square_moments,
        PairCounts.of(sample),
        float(between + views.dm.within(block, metric).sum()),
        float(sum(np.abs(a.total).sum() for a in arms)),
        views.dm.centre_of(block.source.metrics[metric]) * float(sample.observed.sum()),
    )


def _samples(views: Views, block: Block, metric: str) -> tuple[Sample, Sample]:
    dm = views.dm.sample(block, metric)
    return dm, dm if views.lm is views.dm else views.lm.sample(block, metric)


def fit_all(
    fit_sums: PassSums[FitSums], views: Mapping[Key, Views], options: EstimationOptions, basis: Floats
) -> dict[Key, MetricFits]:
    fits = {}
    for key, sums in fit_sums.metrics.items():
        assigned, diagnostics = fit_sums.assigned[key[0]], None
        dm, lm = solve(sums.dm), None if sums.lm is None else solve(sums.lm, options.slopes)
        if lm is not None and sums.square_moments is not None:
            diagnostics = _fit_diagnostics(dm, lm, sums.square_moments, assigned, options, basis)
        incomplete = sums.units < assigned.units.sum()
        fits[key] = MetricFits(views.get(key, Views()), dm, lm, diagnostics, incomplete)
    return fits


def _fit_diagnostics(
    dm: Fit,
    lm: Fit,
    square_moments: Floats,
    assigned: AssignmentCounts,
    options: EstimationOptions,
    basis: Floats,
) -> DiagnosticFits:
    slopes, gram, (arms, width) = options.slopes, lm.gram, basis.shape
    pooled = slopes.sharing == "shared" or must_pool(basis[:, 1:].size, float(gram.clusters))
    # Shrinking leaves some of the linear terms in the residuals, where they would pass for curvature.
    linear_fit = solve(gram, FULL) if slopes.sharing == "shrunk" else None
    dm_regressors = np.vstack([lm.padded(slopes.intercept(arms)), np.eye(gram.xx.shape[-1])[width:]])
    logged = options.library is not None and assigned.row_clusters is not None
    return DiagnosticFits(
        direct_targets(assigned, basis),
        AddedTerms(dm.apply(dm_regressors @ gram.xx[..., 1:width]), pooled),
        linear_fit,
        AddedTerms((linear_fit or lm).apply(square_moments), pooled),
        inverse_chances(options.library) if options.library is not None and logged else None,
    )


def mean_regressors(gram: Gram, slopes: Slopes) -> Floats:
    """(A, d) the regressors that each arm's units saw on average, without any covariates."""
    intercept = slopes.intercept(len(gram.n))
    shares = gram.xx[:, : len(intercept), : len(intercept)]
    return np.asarray(shares @ intercept / np.maximum(gram.n, 1)[:, None])


def sum_for_errors(
    all_fits: Mapping[Key, MetricFits], options: EstimationOptions, key: Key, block: Block
) -> VarianceSums:
    metric, fits, variance = key[1], all_fits[key], options.variance
    basis, diagnostics = options.slopes.basis(len(block.spans)), fits.diagnostics
    flat, sample = _samples(fits.views, block, metric)
    flat = flat.without_slopes()
    dm_residuals = flat.residuals(fits.dm.coefficients)
    sums = VarianceSums(
        sandwich_sums(flat, fits.dm, [np.ones((len(basis), 1))], variance)[0],
        float(sum(r @ (r / np.maximum(arm.n, 1)) for arm, r in zip(flat.arms, dm_residuals, strict=True))),
        float(fits.views.dm.within(block, metric, fits.dm.coefficients).sum()),
        MomentSums.of_missing(block, block.source.metrics[metric]) if fits.incomplete else None,
    )
    if fits.lm is None:
        return sums
    lm, *direct = sandwich_sums(
        sample, fits.lm, [basis] if diagnostics is None else [basis, diagnostics.direct], variance
    )
    residuals = sample.residuals(fits.lm.coefficients)
    within = fits.views.lm.within(block, metric, fits.lm.coefficients)
    sums = replace(sums, lm=lm, residuals=ResidualSums.of(block, within, sample, residuals))
    if diagnostics is None:
        return sums

    if diagnostics.linear_fit is not None:
        residuals = sample.residuals(diagnostics.linear_fit.coefficients)
    shares = [x[1:] for x in block.regressors]
    spillover = ScoreSums.of(flat, dm_residuals, shares, diagnostics.spillover)
    linearity = ScoreSums.of(sample, residuals, [x**2 for x in shares], diagnostics.linearity)
    weighted = None
    if diagnostics.inverse is not None and block.row is not None:
        overall = fits.dm.gram.xy[:, 0].sum() / max(fits.dm.gram.n.sum(), 1)
        deviations = [arm.total - overall * arm.n for arm in flat.arms]
        weighted = HorvitzThompsonSums.of(flat, deviations, block.row, diagnostics.inverse)
    return replace(sums, diagnostics=DiagnosticSums(direct[0], spillover, linearity, weighted))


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
