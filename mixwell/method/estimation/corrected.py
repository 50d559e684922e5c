"""Corrected DM: DM's bias is linear in the slopes, so a pilot on other clusters can estimate it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.estimation.blocks import blocks
from mixwell.method.estimation.effects import Means
from mixwell.method.estimation.fit import Fit, Gram, first_pass, solve
from mixwell.method.estimation.kernel import Estimates, second_pass
from mixwell.method.estimation.options import EstimationOptions, check_range
from mixwell.method.estimation.passes import Piece
from mixwell.method.estimation.sandwich import SandwichSums
from mixwell.method.estimation.sums import Sums, gather, merge
from mixwell.method.runner import ProgressRange, Runner


@dataclass(frozen=True)
class _Pilot(Sums):
    grams: dict[str, Gram]
    spreads: dict[str, SandwichSums]


def pilot_bias(
    pieces: Sequence[Piece],
    seen: Mapping[str, Floats],
    options: EstimationOptions,
    basis: Floats,
    runner: Runner,
) -> dict[str, Means]:
    """By metric, how far each arm's mean at the (A, d) regressors that it saw lies from its rollout mean."""
    entries = len(seen) * basis.size * basis.shape[1]
    first = gather(ProgressRange(runner, 0, 0.4), partial(_first, options, basis), pieces, entries)
    fits = {metric: solve(gram, options.slopes) for metric, gram in first.grams.items()}
    gaps = {metric: np.where(np.abs(x - basis) < 1e-12, 0.0, x - basis) for metric, x in seen.items()}
    second = gather(
        ProgressRange(runner, 0.4, 1), partial(_second, options, basis, fits, gaps), pieces, entries
    )
    return {metric: Means.of(fits[metric], second.spreads[metric], gaps[metric]) for metric in seen}


def correct(dm: Means, bias: Means) -> Means:
    """DM less its bias. The two are independent, so variances add, with Welch's degrees of freedom."""
    main, pilot = dm.effects, bias.effects
    variance = main.se**2 + pilot.se**2
    share = main.se**2 / np.where(variance == 0, 1, variance)
    df = 1 / (share**2 / main.df + (1 - share) ** 2 / pilot.df)
    effects = Estimates(main.estimate - pilot.estimate, np.sqrt(variance), df, main.fallback)
    return Means(effects, dm.control - bias.control, dm.covariance + bias.covariance)


def _first(options: EstimationOptions, basis: Floats, piece: Piece) -> _Pilot:
    cells = piece.part.load(piece.metrics)
    for metric in piece.metrics:
        check_range(metric, cells.metrics[metric])
    return merge(
        _Pilot({metric: first_pass(block.sample(metric), options.slopes) for metric in piece.metrics}, {})
        for block in blocks(cells, basis)
    )


def _second(
    options: EstimationOptions,
    basis: Floats,
    fits: Mapping[str, Fit],
    gaps: Mapping[str, Floats],
    piece: Piece,
) -> _Pilot:
    variance = options.variance
    return merge(
        _Pilot({}, {m: second_pass(block.sample(m), fits[m], [gaps[m]], variance)[0] for m in piece.metrics})
        for block in blocks(piece.part.load(piece.metrics), basis, options.slopes.coupled)
    )
