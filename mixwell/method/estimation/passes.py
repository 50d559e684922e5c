"""An analysis's two passes over a part, and the fits that come between them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.design.library import Library
from mixwell.method.estimation.blocks import Block, blocks, split
from mixwell.method.estimation.cells import Cells, Part
from mixwell.method.estimation.counts import AssignmentCounts
from mixwell.method.estimation.fit import Fit, Gram, first_pass, solve
from mixwell.method.estimation.kernel import second_pass
from mixwell.method.estimation.options import EstimationOptions, check_range
from mixwell.method.estimation.sandwich import SandwichSums, Variance
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.estimation.sums import Sums, merge
from mixwell.method.estimation.terms import (
    Scores,
    Terms,
    Weighted,
    direct_targets,
    inverse_chances,
    must_pool,
)
from mixwell.method.estimation.variances import Residuals

Group = tuple[Literal["whole", "segment", "component"], int]
Key = tuple[Group, str]  # with a metric
WHOLE: Group = ("whole", 0)


@dataclass(frozen=True)
class EstimateMoments(Sums):
    """The first pass, for one metric in one group."""

    dm: Gram
    lm: Gram | None  # a pilot's components get DM alone
    curves: Floats | None  # (A, d, d - 1) moments of the regressors with their squares; for the whole only
    concentration: Floats  # (A,) Σ n² over cells
    squares: float  # of centred outcomes
    offset: float  # the outcomes' centre, times their number

    @property
    def units(self) -> float:
        return float(self.dm.n.sum())

    @property
    def centre(self) -> float:
        return self.offset / max(self.units, 1)

    @property
    def noise(self) -> float:
        """An error this small is rounding; an outcome that is constant to its last digits has no other."""
        spread = float(np.sqrt(self.squares / max(self.units, 1)))
        return 1e-10 * spread if spread > 1e-14 * abs(self.centre) else 1e-10 * abs(self.centre)


@dataclass(frozen=True)
class FitSums(Sums):
    census: dict[Group, AssignmentCounts]
    moments: dict[Key, EstimateMoments]


@dataclass(frozen=True)
class Probes:
    """What the second pass needs for the figures that are given for the whole only."""

    direct: Floats  # (A, d) targets
    spillover: Terms
    line: Fit | None  # the fit that squared terms are added to, where that is not LM
    linearity: Terms
    presence: Fit | None  # DM of having an outcome, if some are missing
    inverse: Floats | None  # (A, K) Horvitz–Thompson weights, if rows were logged


@dataclass(frozen=True)
class Fits:
    dm: Fit
    lm: Fit | None
    probes: Probes | None


@dataclass(frozen=True)
class Probed(Sums):
    direct: SandwichSums
    spillover: Scores
    linearity: Scores
    presence: SandwichSums | None
    weighted: Weighted | None


@dataclass(frozen=True)
class Spreads(Sums):
    """The second pass, for one metric in one group."""

    dm: SandwichSums
    lm: SandwichSums | None = None
    residuals: Residuals | None = None
    probed: Probed | None = None


@dataclass(frozen=True)
class VarianceSums(Sums):
    spreads: dict[Key, Spreads]


@dataclass(frozen=True)
class Piece:
    """A chunk of a pass: some metrics of one part."""

    part: Part
    metrics: tuple[str, ...]
    counts: bool  # whether this is the piece of its part that takes the census


def read_first(options: EstimationOptions, basis: Floats, piece: Piece) -> FitSums:
    cells = piece.part.load(piece.metrics, options.segment)
    for metric in piece.metrics:
        check_range(metric, cells.metrics[metric])
    rows = 0 if options.library is None else len(options.library.weights)
    return merge(
        FitSums(
            {group: AssignmentCounts.of(block, rows)} if piece.counts else {},
            {(group, metric): _moments(block, metric, group, options.slopes) for metric in piece.metrics},
        )
        for group, block in _grouped(cells, options.library, basis, coupled=False)
    )


def _moments(block: Block, metric: str, group: Group, slopes: Slopes) -> EstimateMoments:
    sample, measure = block.sample(metric), block.source.metrics[metric]
    arms = sample.arms
    curves = np.stack([(a.x * a.n) @ (a.x[1:] ** 2).T for a in arms]) if group == WHOLE else None
    between = sum(a.total @ (a.total / np.maximum(a.n, 1)) for a in arms)
    return EstimateMoments(
        Gram.of(sample.without_slopes()),
        None if group[0] == "component" else first_pass(sample, slopes),
        curves,
        np.array([a.n @ a.n for a in arms]),
        float(between + measure.m2[block.cells].sum()),
        measure.centre * float(sample.observed.sum()),
    )


def fit_all(first: FitSums, options: EstimationOptions, basis: Floats) -> dict[Key, Fits]:
    fits = {}
    for key, moments in first.moments.items():
        lm = None if moments.lm is None else solve(moments.lm, options.slopes)
        probes = None
        if lm is not None and moments.curves is not None:
            probes = _probes(lm, moments.curves, first.census[WHOLE], options, basis)
        fits[key] = Fits(solve(moments.dm), lm, probes)
    return fits


def _probes(
    lm: Fit, curves: Floats, census: AssignmentCounts, options: EstimationOptions, basis: Floats
) -> Probes:
    slopes, gram = options.slopes, lm.gram
    pooled = slopes.sharing == "shared" or must_pool(basis[:, 1:].size, float(gram.clusters))
    # Shrinking leaves some of the linear terms in the residuals, where they would pass for curvature.
    line = solve(gram, FULL) if slopes.sharing == "shrunk" else None
    presence = None
    if np.any(gram.n < census.units):
        units, clusters = census.units, np.asarray(float(census.clusters))
        presence = solve(Gram(units[:, None, None], gram.n[:, None], units, census.cells, clusters))
    logged = options.library is not None and census.row_clusters is not None
    return Probes(
        direct_targets(census, basis),
        Terms(mean_regressors(gram, slopes)[:, None, 1:], pooled),
        line,
        Terms((line or lm).apply(curves), pooled),
        presence,
        inverse_chances(options.library) if options.library is not None and logged else None,
    )


def mean_regressors(gram: Gram, slopes: Slopes) -> Floats:
    """(A, d) the regressors that each arm's units saw on average."""
    return np.asarray(gram.xx @ slopes.intercept(len(gram.n)) / np.maximum(gram.n, 1)[:, None])


def read_second(
    options: EstimationOptions, basis: Floats, fits: Mapping[Key, Fits], piece: Piece
) -> VarianceSums:
    cells, variance = piece.part.load(piece.metrics, options.segment), options.variance
    return merge(
        VarianceSums({(group, m): _spreads(block, m, fits[group, m], basis, variance) for m in piece.metrics})
        for group, block in _grouped(cells, options.library, basis, options.slopes.coupled)
    )


def _spreads(block: Block, metric: str, fits: Fits, basis: Floats, variance: Variance) -> Spreads:
    sample, ones, probes = block.sample(metric), np.ones((len(basis), 1)), fits.probes
    flat = sample.without_slopes()
    (dm,) = second_pass(flat, fits.dm, [ones], variance)
    if fits.lm is None:
        return Spreads(dm)
    lm, *direct = second_pass(
        sample, fits.lm, [basis] if probes is None else [basis, probes.direct], variance
    )
    residuals = sample.residuals(fits.lm.coefficients)
    components = Residuals.of(block, metric, sample, residuals)
    if probes is None:
        return Spreads(dm, lm, components)

    if probes.line is not None:
        residuals = sample.residuals(probes.line.coefficients)
    shares = [arm.x[1:] for arm in sample.arms]
    spillover = Scores.of(flat, flat.residuals(fits.dm.coefficients), shares, probes.spillover)
    linearity = Scores.of(sample, residuals, [x**2 for x in shares], probes.linearity)
    presence = weighted = None
    if probes.presence is not None:
        present = block.sample_of(block.assigned, np.concatenate([arm.n for arm in sample.arms]))
        (presence,) = second_pass(present.without_slopes(), probes.presence, [ones], "cr2")
    if probes.inverse is not None and block.row is not None:
        overall = fits.dm.gram.xy.sum() / max(fits.dm.gram.n.sum(), 1)
        weighted = Weighted.of(flat, flat.residuals(overall * ones), block.row, probes.inverse)
    return Spreads(dm, lm, components, Probed(direct[0], spillover, linearity, presence, weighted))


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
