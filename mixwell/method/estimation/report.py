"""One metric's result, from the merged passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.design.library import Library
from mixwell.method.estimation.corrected import correct
from mixwell.method.estimation.counts import AssignmentCounts
from mixwell.method.estimation.effects import NOT_IDENTIFIED, Means, Reporter
from mixwell.method.estimation.fit import Fit
from mixwell.method.estimation.kernel import finish
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.passes import WHOLE, EstimateMoments, Fits, Group, Probed, Probes, Spreads
from mixwell.method.estimation.results import (
    ArmSummary,
    DirectEffect,
    Effect,
    Estimator,
    FittedSlopes,
    MetricResult,
    PilotComponent,
    SegmentResult,
    WaldTest,
)

NO_MIXING = "The shares do not vary within any arm, so spillover cannot be seen."
NO_CURVE = "The shares take too few values for a curve to be told from a line."
NO_ROWS = "The probabilities that the units were assigned with were not logged."
NEAR_ZERO = "The chance of this arm or of control comes near zero in some clusters, so weighting by it fails."


@dataclass(frozen=True)
class Summed:
    """All that the passes found for one metric in one group of clusters."""

    census: AssignmentCounts
    moments: EstimateMoments
    fits: Fits
    spreads: Spreads


def report_metric(
    arms: Sequence[str],
    groups: Mapping[Group, Summed],
    options: EstimationOptions,
    values: Sequence[str],
    bias: Means | None,
) -> MetricResult:
    """`values` are the segment's; `bias` is a pilot's estimate of DM's."""
    whole, basis = groups[WHOLE], options.slopes.basis(len(arms))
    lm, probes, probed = whole.fits.lm, whole.fits.probes, whole.spreads.probed
    assert lm and probes and probed and whole.spreads.residuals  # noqa: PT018 (the whole has them all)
    reporter = Reporter(arms, whole.moments, options.level)
    means = _means(whole, basis)
    if bias is not None:
        means["dm_corrected"] = correct(means["dm"], bias)
    effects = _effects(reporter, means)
    spillover, linearity = _tests(whole, probes, probed)
    penalty = float(lm.penalty) if lm.penalty is not None and np.isfinite(lm.penalty) else None
    return MetricResult(
        effects=effects,
        arms=_arm_summaries(arms, whole),
        covariance={estimator: _covariance(estimator, effects, means) for estimator in means},
        variance_components=whole.spreads.residuals.report(whole.moments.noise),
        slopes=FittedSlopes(options.slopes.sharing, float(lm.rank), penalty),
        spillover=spillover,
        linearity=linearity,
        direct_effects=_direct_effects(reporter, lm, probes, probed),
        components=_components(arms, groups, options, basis),
        segments=_segments(arms, groups, options, basis, values),
    )


def _means(summed: Summed, basis: Floats) -> dict[Estimator, Means]:
    fits, spreads = summed.fits, summed.spreads
    means: dict[Estimator, Means] = {"dm": Means.of(fits.dm, spreads.dm, np.ones((len(basis), 1)))}
    if fits.lm is not None and spreads.lm is not None:
        means["lm"] = Means.of(fits.lm, spreads.lm, basis)
    return means


def _effects(reporter: Reporter, means: Mapping[Estimator, Means]) -> list[Effect]:
    dm = reporter.effects("dm", means["dm"])
    others = [
        reporter.effects(name, means[name], dm if name == "lm" else ()) for name in means if name != "dm"
    ]
    # An arm's residuals sum to zero, so DM less LM is the working model's bias at the shares that were seen.
    for i, model in enumerate(others[0] if others else []):
        if (estimate := dm[i].estimate) is not None and model.estimate is not None and not model.fallback:
            gap = estimate - model.estimate
            dm[i] = replace(dm[i], predicted_bias=gap if abs(gap) > reporter.moments.noise else 0.0)
    return [row for rows in (dm, *others) for row in rows]


def _covariance(
    estimator: Estimator, effects: list[Effect], means: Mapping[Estimator, Means]
) -> list[list[float | None]]:
    rows = [row for row in effects if row.estimator == estimator]
    own, dm = means[estimator].between_effects().tolist(), means["dm"].between_effects().tolist()
    return [
        [
            None
            if a.se is None or b.se is None or a.fallback != b.fallback
            else (dm if a.fallback else own)[i][j]
            for j, b in enumerate(rows)
        ]
        for i, a in enumerate(rows)
    ]


def _arm_summaries(arms: Sequence[str], summed: Summed) -> list[ArmSummary]:
    gram, summaries = summed.moments.dm, []
    for m, arm in enumerate(arms):
        n = int(gram.n[m])
        mean = summed.moments.centre + float(gram.xy[m, 0]) / n if n else None
        missing, reason = int(summed.census.units[m]) - n, None if n else "The arm has no outcomes."
        summaries.append(ArmSummary(arm, n, missing, int(gram.cells[m]), mean, reason))
    return summaries


def _tests(summed: Summed, probes: Probes, probed: Probed) -> tuple[WaldTest, ...]:
    moments = summed.moments
    tests = (probed.spillover, probes.spillover, NO_MIXING), (probed.linearity, probes.linearity, NO_CURVE)
    return tuple(
        scores.test(float(moments.dm.clusters), terms.pooled, nothing)
        if scores.scale > moments.noise**2 * moments.concentration.sum()
        else WaldTest(unavailable="The outcome does not vary around the fit, so there is nothing to test.")
        for scores, terms, nothing in tests
    )


def _direct_effects(reporter: Reporter, lm: Fit, probes: Probes, probed: Probed) -> list[DirectEffect]:
    model, contrasts = finish(lm, probed.direct, probes.direct), range(len(reporter.arms) - 1)
    rows = [reporter.row(i, "lm", model, NOT_IDENTIFIED) for i in contrasts]
    result = [DirectEffect(r.arm, "model", r.estimate, r.se, r.df, r.interval, r.unavailable) for r in rows]
    if probed.weighted is None or probes.inverse is None:
        return result + [DirectEffect(row.arm, "horvitz_thompson", unavailable=NO_ROWS) for row in rows]
    weighted = probed.weighted.estimates(reporter.moments.units, float(lm.gram.clusters))
    usable = probes.inverse.sum(axis=1) > 0
    weighted = replace(weighted, estimate=np.where(usable[1:] & usable[0], weighted.estimate, np.nan))
    rows = [reporter.row(i, "dm", weighted, NEAR_ZERO) for i in contrasts]
    return result + [
        DirectEffect(r.arm, "horvitz_thompson", r.estimate, r.se, r.df, r.interval, r.unavailable)
        for r in rows
    ]


def _segments(
    arms: Sequence[str],
    groups: Mapping[Group, Summed],
    options: EstimationOptions,
    basis: Floats,
    values: Sequence[str],
) -> list[SegmentResult]:
    results = []
    for index, value in [*enumerate(values), (-1, None)]:
        summed = groups.get(("segment", index))
        if summed is not None and summed.spreads.residuals is not None:
            effects = _effects(Reporter(arms, summed.moments, options.level), _means(summed, basis))
            components = summed.spreads.residuals.report(summed.moments.noise)
            clusters, units = summed.census.clusters, int(summed.census.units.sum())
            results.append(SegmentResult(value, clusters, units, effects, components))
    return results


def _components(
    arms: Sequence[str], groups: Mapping[Group, Summed], options: EstimationOptions, basis: Floats
) -> list[PilotComponent]:
    found = []
    for (kind, index), summed in groups.items():
        if kind == "component" and (library := options.library) is not None:
            rows = library.components == index
            rho_t = round(Library.from_vectors(library.vectors[rows], library.weights[rows]).rho_t, 6)
            effects = _effects(Reporter(arms, summed.moments, options.level), _means(summed, basis))
            found.append(
                PilotComponent(rho_t, summed.census.clusters, int(summed.census.units.sum()), effects)
            )
    found.sort(key=lambda component: component.rho_t)
    return [_compared(component, found[-1]) for component in found]


def _compared(component: PilotComponent, reference: PilotComponent) -> PilotComponent:
    figures = [
        (a.se, b.se, a.estimate, b.estimate)
        for a, b in zip(component.effects, reference.effects, strict=True)
        if a.se is not None and b.se is not None
    ]
    if not figures:
        return replace(component, unavailable="No arm has a standard error in both components.")
    se, reference_se, size, reference_size = np.abs(np.array(figures, dtype=np.float64)).mean(axis=0).tolist()
    if reference_size == 0:
        reason = "The effects in the most clustered component are zero."
        return replace(component, se_ratio=se / reference_se, unavailable=reason)
    return replace(component, se_ratio=se / reference_se, effect_ratio=size / reference_size)
