"""Ratios, covariates and quantiles as the mean of one number for each unit, which the estimators take.

A ratio R = μ_y / μ_d becomes R + (y − R d) / μ_d, and a quantile q becomes q + (F(q) − 1{y ≤ q}) / f(q). In
each arm the mean of that number is the metric, and its error is the metric's by the delta method.
Covariates become regressors: each cell's mean, less the mean over all units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.estimation.cells import Measure
from mixwell.method.estimation.fit import Gram, solve
from mixwell.method.estimation.moments import MomentSums, columns_of, within_of
from mixwell.method.estimation.sample import Block, Sample

COLLINEAR = 1e-9  # the share of a covariate's variance that the others must leave
CLUSTERS_PER_COEFFICIENT = 2
LARGEST_RATIO = 1e100
NO_DENOMINATOR = "The denominator sums to zero in this arm or in control, so there is no ratio."
TOO_MANY = (
    "The covariates need {needed} clusters in this arm and in control, and one of them has {found}. Use "
    "fewer covariates, or text with fewer values."
)


@dataclass(frozen=True)
class Columns:
    """What a measure's columns are. It is the same in every part, so the sum of two is either."""

    centres: tuple[float, ...]  # of the outcome, and of any denominator
    covariates: tuple[str, ...]
    numbers: int  # how many of the covariates are numbers; the rest are indicators

    @classmethod
    def of(cls, measure: Measure) -> Self:
        centres = (measure.centre,) if measure.over is None else (measure.centre, measure.over.centre)
        return cls(centres, tuple(measure.covariates), len(within_of(measure)) - len(centres))

    def __add__(self, other: Self) -> Self:
        return self

    @property
    def first_covariate(self) -> int:
        return 1 + len(self.centres)


@dataclass(frozen=True)
class View:
    """Combinations of a cell's v columns. The default is the outcome as it stands."""

    weights: Floats | None = None  # (A, v) give the number's sum in each arm, less the centre
    centre: float = 0.0
    covariates: Floats | None = None  # (k, v) give the regressors' sums
    indicators: bool = False  # some regressors stand for text, whose variation within cells is not known
    thresholds: Floats | None = None  # (A,) for a quantile; the second column counts the units up to these
    refused: Mapping[int, str] = field(default_factory=dict)  # arms that get no estimate, and why

    @property
    def slopes(self) -> int:
        return 0 if self.covariates is None else len(self.covariates)

    def centre_of(self, measure: Measure) -> float:
        return measure.centre if self.weights is None else self.centre

    def sample(self, block: Block, metric: str) -> Sample:
        if self.weights is None:
            return block.sample(metric)
        columns = self._columns(block, block.source.metrics[metric])
        totals = [w @ columns[:, span] for w, span in zip(self.weights, block.spans, strict=True)]
        sample = block.sample_of(columns[0], np.concatenate(totals))
        if self.covariates is None:
            return sample
        means = self.covariates @ columns / np.maximum(columns[0], 1)
        return sample.with_covariates([means[:, span] for span in block.spans])

    def within(self, block: Block, metric: str, coefficients: Floats | None = None) -> Floats:
        """(C,) squared deviations from cells' own means, less what a fit's (A, d) coefficients explain."""
        measure = block.source.metrics[metric]
        if self.weights is None:
            return measure.m2[block.order]
        if self.thresholds is None:
            products = within_of(measure)[..., block.order]
        else:
            n, below = self._columns(block, measure)
            products = (below * (1 - below / np.maximum(n, 1)))[None, None]
        weights = self.adjusted(coefficients)[:, 1 : 1 + len(products)]
        pairs = zip(weights, block.spans, strict=True)
        sums = np.concatenate([np.einsum("i,ijc,j->c", w, products[..., span], w) for w, span in pairs])
        return np.asarray(np.maximum(sums, 0))

    def adjusted(self, coefficients: Floats | None) -> Floats:
        """(A, v) the weights, less what the covariates explain."""
        assert self.weights is not None
        if self.covariates is None or coefficients is None:
            return self.weights
        return self.weights - coefficients[:, -self.slopes :] @ self.covariates

    def gram(self, sums: MomentSums) -> Gram:
        """DM's normal equations."""
        assert self.weights is not None
        x = np.eye(self.weights.shape[1])[:1]
        x = x if self.covariates is None else np.vstack([x, self.covariates])
        moments, cells = x @ sums.between, sums.present[:, 0]
        return Gram(moments @ x.T, np.matvec(moments, self.weights), sums.counts.units, cells, cells.sum())

    def _columns(self, block: Block, measure: Measure) -> Floats:
        if self.thresholds is None:
            return np.array([column[block.order] for column in columns_of(measure)])
        return np.array([measure.n[block.order], count_up_to(block, measure, self.thresholds)], dtype=float)


PLAIN = View()


def block_values(block: Block, measure: Measure) -> list[Floats]:
    """Each arm's outcomes, cell after cell."""
    some = measure.take(block.order)
    assert some.values is not None
    ends = np.concatenate([[0], np.cumsum(some.n, dtype=np.int64)])
    return [some.values[ends[span.start] : ends[span.stop]] for span in block.spans]


def count_up_to(block: Block, measure: Measure, thresholds: Floats) -> Floats:
    """(C,) each cell's outcomes at or below its arm's threshold."""
    pairs = zip(block_values(block, measure), thresholds, strict=True)
    below = np.concatenate([[0], *(values <= threshold for values, threshold in pairs)]).cumsum()
    return np.diff(below[np.cumsum(measure.n[block.order], dtype=np.int64)], prepend=0).astype(np.float64)


def view_of(sums: MomentSums, columns: Columns, adjust: bool = True) -> tuple[View, list[int]]:
    """DM's view of a mean or a ratio, and the columns that it uses as covariates."""
    view = View(_only(sums, 1), columns.centres[0])
    kept, refused = _choose_covariates(sums, columns) if adjust else ([], {})
    if kept:
        whole = sums.between.sum(axis=0)
        rows = np.eye(len(whole))[kept]
        rows[:, 0] = -whole[0, kept] / whole[0, 0]
        rows /= np.sqrt(np.vecdot(rows, rows @ whole) / whole[0, 0])[:, None]
        view = replace(
            view, covariates=rows, indicators=max(kept) >= columns.first_covariate + columns.numbers
        )
    view = replace(view, refused=refused)
    if len(columns.centres) == 1:
        return view, kept
    top, bottom = (solve(part.gram(sums)).coefficients[:, 0] for part in sides_of_ratio(view))
    size = np.sqrt(sums.between[:, 2, 2] / np.maximum(sums.counts.units, 1)) + abs(columns.centres[1])
    bottom = np.where(np.abs(bottom + columns.centres[1]) > 1e-12 * size, bottom, np.nan)
    weights, defined = ratio_weights(view, columns, top, bottom)
    empty = dict.fromkeys(np.flatnonzero(~defined).tolist(), NO_DENOMINATOR)
    view = replace(view, refused=empty | refused)
    # Every arm's number is centred at the first ratio that there is.
    centre = float((weights * sums.means).sum(axis=1)[defined.argmax()])
    weights[defined, 0] -= centre
    return replace(view, weights=weights, centre=centre), kept


def _only(sums: MomentSums, column: int) -> Floats:
    weights = np.zeros(sums.present.shape)
    weights[:, column] = 1
    return weights


def sides_of_ratio(view: View) -> tuple[View, View]:
    """Views of the numerator and of the denominator, with the same covariates."""
    assert view.weights is not None
    arms, width = view.weights.shape
    top, bottom = (replace(view, weights=np.tile(np.eye(width)[i], (arms, 1))) for i in (1, 2))
    return top, bottom


def ratio_weights(view: View, columns: Columns, top: Floats, bottom: Floats) -> tuple[Floats, np.ndarray]:
    """(A, v) weights of R + (y − R d) / μ_d, from the (A,) centred means; and the arms that have a ratio."""
    assert view.weights is not None
    numerator, denominator = top + columns.centres[0], bottom + columns.centres[1]
    defined = np.abs(denominator) * LARGEST_RATIO > np.maximum(np.abs(numerator), 1)
    denominator = np.where(defined, denominator, 1)
    ratio, weights = numerator / denominator, np.zeros_like(view.weights)
    weights[:, 0] = ratio - (top - ratio * bottom) / denominator
    weights[:, 1], weights[:, 2] = 1 / denominator, -ratio / denominator
    return np.where(defined[:, None], weights, 0), defined


def _choose_covariates(sums: MomentSums, columns: Columns) -> tuple[list[int], dict[int, str]]:
    """The columns that every arm can fit, and the arms that have too few clusters for them."""
    first_text, cells = columns.first_covariate + columns.numbers, sums.present[:, 0]
    numbers = list(range(columns.first_covariate, first_text))
    # Rarest first, so that each text's commonest value is the one left out, and those dropped count as it.
    text = sorted(range(first_text, sums.present.shape[1]), key=lambda i: sums.between[:, 0, i].sum())
    kept = _independent(sums.between.sum(axis=0, keepdims=True), numbers + text)
    needed = CLUSTERS_PER_COEFFICIENT * (1 + len(kept))
    carries = cells >= needed
    if not kept or not carries.any():
        kept, carries = [], carries | (not kept)
    else:
        common = [i for i in kept if i < first_text or sums.present[carries, i].min() > 1]
        kept = _independent(sums.between[carries], common)
    thin = np.flatnonzero(~carries).tolist()
    return kept, {m: TOO_MANY.format(needed=needed, found=int(cells[m])) for m in thin}


def _independent(grams: Floats, candidates: list[int]) -> list[int]:
    """The candidates that, in each of the (G, v, v) matrices, add to the intercept and to earlier ones."""
    size = np.diagonal(grams, axis1=1, axis2=2).copy()
    left, kept, floor = grams, [], 1e-13 * size
    for i in [0, *candidates]:
        if (left[:, i, i] > floor[:, i]).all():
            left = left - left[:, :, i, None] * (left[:, None, i] / left[:, None, i, i, None])
            kept.append(i)
        if i == 0:
            floor = np.maximum(floor, COLLINEAR * np.diagonal(left, axis1=1, axis2=2))
    return kept[1:]
