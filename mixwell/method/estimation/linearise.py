"""The passes that find each defined metric's view, before the two that every metric takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixwell.errors import Invalid
from mixwell.method.arrays import Floats
from mixwell.method.estimation import quantiles
from mixwell.method.estimation.fit import Gram, gram_sums, solve
from mixwell.method.estimation.moments import MomentSums
from mixwell.method.estimation.options import MAX_SUMMARY_ENTRIES, EstimationOptions
from mixwell.method.estimation.passes import Key, Passes, Views
from mixwell.method.estimation.quantiles import Distribution, Ranked
from mixwell.method.estimation.sample import Block
from mixwell.method.estimation.sums import Sums
from mixwell.method.estimation.views import (
    Columns,
    View,
    block_values,
    count_up_to,
    ratio_weights,
    sides_of_ratio,
    view_of,
)
from mixwell.method.runner import ProgressRange, Runner


@dataclass(frozen=True)
class ColumnSums(Sums):
    """A mean's or a ratio's moments, and what their columns are."""

    moments: MomentSums
    columns: Columns


@dataclass(frozen=True)
class _RatioGrams(Sums):
    top: Gram
    bottom: Gram


def find_views(passes: Passes, runner: Runner, adjust: bool = True) -> dict[Key, Views]:
    """The views of the metrics that need one, with progress from 0 to 1. `adjust` uses the covariates."""
    defined = [passes.table.definition(metric) for metric in passes.metrics]
    linear = tuple(m.name for m in defined if m.over is not None or (adjust and m.covariates))
    shares = {m.name: m.quantile for m in defined if m.quantile is not None}
    views: dict[Key, Views] = {}
    if linear:
        views |= _linear_views(replace(passes, metrics=linear), adjust, ProgressRange(runner, 0, 0.5))
    if shares:
        views |= _quantile_views(
            replace(passes, metrics=tuple(shares)), shares, ProgressRange(runner, 0.5, 1)
        )
    return views


def sum_columns(groups: int, options: EstimationOptions, key: Key, block: Block) -> ColumnSums:
    """`groups` is how many such sums the metric has in all."""
    measure = block.source.metrics[key[1]]
    if (
        measure.covariates
        and groups * (len(block.spans) * len(measure.covariates)) ** 2 > MAX_SUMMARY_ENTRIES
    ):
        raise Invalid(
            f"The covariates of {key[1]!r} make {len(measure.covariates):,} columns, too many for this "
            "number of arms and segments. Use fewer covariates, or text with fewer values.",
            "metrics",
        )
    return ColumnSums(MomentSums.of_measure(block, measure), Columns.of(measure))


def _linear_views(passes: Passes, adjust: bool, runner: Runner) -> dict[Key, Views]:
    sums = passes.run(ProgressRange(runner, 0, 0.5), partial(sum_columns, passes.groups)).metrics
    views = {key: _with_findings(found, adjust) for key, found in sums.items()}
    # LM has its own ratios where arms mix. Coupled slopes tie the arms together, so they keep DM's view.
    mixed = {key for key, found in sums.items() if np.triu(found.moments.counts.pairs, 1).any()}
    ratios = {key: views[key].dm for key in mixed if len(sums[key].columns.centres) > 1}
    if ratios and not passes.options.slopes.coupled:
        again = replace(passes, metrics=tuple(sorted({metric for _, metric in ratios})))
        grams = again.run(ProgressRange(runner, 0.5, 1), partial(_sum_ratio_grams, ratios)).metrics
        for key, view in ratios.items():
            if (found := grams[key]) is not None:
                views[key] = replace(views[key], lm=_lm_view(view, sums[key].columns, found, passes.basis))
    return views


def _with_findings(sums: ColumnSums, adjust: bool) -> Views:
    (view, kept), columns = view_of(sums.moments, sums.columns, adjust), sums.columns
    names = dict(enumerate(columns.covariates, columns.first_covariate)) if adjust else {}
    # A covariate that an arm sets outright is constant within the arm, so those dropped are tested too.
    uneven = [name for i, name in names.items() if sums.moments.differs(i, len(names)).any()]
    return Views(view, view, tuple(name for i, name in names.items() if i not in kept), tuple(uneven))


def _sum_ratio_grams(
    views: Mapping[Key, View], options: EstimationOptions, key: Key, block: Block
) -> _RatioGrams | None:
    if key not in views or key[0][0] == "component":
        return None
    return _RatioGrams(*(gram_sums(side.sample(block, key[1])) for side in sides_of_ratio(views[key])))


def _lm_view(dm: View, columns: Columns, grams: _RatioGrams, basis: Floats) -> View:
    """An arm whose denominator LM cannot identify, or takes past zero, keeps DM's view."""
    assert dm.weights is not None
    top, bottom = (solve(gram) for gram in (grams.top, grams.bottom))
    targets = top.padded(basis)
    means = (np.vecdot(targets, fit.coefficients) for fit in (top, bottom))
    weights, defined = ratio_weights(dm, columns, *means)
    weights[:, 0] -= dm.centre
    usable = defined & top.estimable(targets)[0] & (weights[:, 1] * dm.weights[:, 1] > 0)
    return replace(dm, weights=np.where(usable[:, None], weights, dm.weights))


@dataclass(frozen=True)
class _ByArm(Sums):
    arms: dict[int, Ranked]

    def merged(self) -> list[Distribution]:
        return [self.arms[m].merged() for m in range(len(self.arms))]


def _quantile_views(passes: Passes, shares: Mapping[str, float], runner: Runner) -> dict[Key, Views]:
    steps = [ProgressRange(runner, i / 4, (i + 1) / 4) for i in range(4)]
    sketches = {key: found.merged() for key, found in passes.run(steps[0], _sketch).metrics.items()}

    def exact(ranks: Mapping[Key, list[Floats]], step: Runner) -> Mapping[Key, list[Distribution]]:
        if not any(arm.slack for arms in sketches.values() for arm in arms):
            return sketches
        brackets = {key: list(map(Distribution.bracket, arms, ranks[key])) for key, arms in sketches.items()}
        return {
            key: found.merged() for key, found in passes.run(step, partial(_inside, brackets)).metrics.items()
        }

    units = {key: [arm.units for arm in arms] for key, arms in sketches.items()}
    near = exact(
        {key: [quantiles.ranks_of(shares[key[1]], n) for n in units[key]] for key in units}, steps[1]
    )
    located = {
        key: np.array(
            [quantiles.locate(arm, shares[key[1]], n) for arm, n in zip(arms, units[key], strict=True)]
        )
        for key, arms in near.items()
    }
    below = passes.run(steps[2], partial(_sum_below, located)).metrics
    likely = {
        key: list(
            map(partial(quantiles.likely_ranks, shares[key[1]]), quantiles.share_errors(sums), units[key])
        )
        for key, sums in below.items()
    }
    around = exact(likely, steps[3])
    views = {
        key: quantiles.quantile_view(shares[key[1]], located[key], below[key], around[key]) for key in units
    }
    return {key: Views(view, view) for key, view in views.items()}


def _sketch(options: EstimationOptions, key: Key, block: Block) -> _ByArm:
    arms = block_values(block, block.source.metrics[key[1]])
    return _ByArm({m: Ranked.sketch(outcomes, len(arms)) for m, outcomes in enumerate(arms)})


def _inside(
    brackets: Mapping[Key, list[tuple[float, float]]], options: EstimationOptions, key: Key, block: Block
) -> _ByArm:
    arms = block_values(block, block.source.metrics[key[1]])
    return _ByArm({m: Ranked.between(outcomes, *brackets[key][m]) for m, outcomes in enumerate(arms)})


def _sum_below(
    located: Mapping[Key, Floats], options: EstimationOptions, key: Key, block: Block
) -> MomentSums:
    measure = block.source.metrics[key[1]]
    below = count_up_to(block, measure, located[key][:, 1])
    return MomentSums.of_share(block, measure.n[block.order].astype(np.float64), below)
