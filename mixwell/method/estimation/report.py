"""One metric's result, from the merged passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.design.library import Library
from mixwell.method.estimation.assignment import AssignmentCounts
from mixwell.method.estimation.effects import NOT_IDENTIFIED, ArmMeans, EffectRows, subtract_bias
from mixwell.method.estimation.fit import Fit
from mixwell.method.estimation.kernel import estimate_contrasts
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.passes import (
    WHOLE,
    DiagnosticFits,
    DiagnosticSums,
    FitSums,
    Group,
    MetricFits,
    VarianceSums,
)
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
class GroupFindings:
    """The sums and fits of one metric in one group of clusters."""

    assigned: AssignmentCounts
    sums: FitSums
    fits: MetricFits
    errors: VarianceSums


def report_metric(
    arms: Sequence[str],
    groups: Mapping[Group, GroupFindings],
    options: EstimationOptions,
    values: Sequence[str],
    bias: ArmMeans | None,
) -> MetricResult:
    """`values` are the segment's; `bias` is a pilot's estimate of DM's."""
    whole, basis = groups[WHOLE], options.slopes.basis(len(arms))
    lm, diagnostics, diagnostic_sums = whole.fits.lm, whole.fits.diagnostics, whole.errors.diagnostics
    assert lm and diagnostics and diagnostic_sums and whole.errors.residuals  # noqa: PT018 (the whole has them all)
    writer = EffectRows(arms, whole.sums, options.level)
    means = _means(whole, basis)
    if bias is not None:
        means["dm_corrected"] = subtract_bias(means["dm"], bias)
    effects = _effects(writer, means)
    spillover, linearity = _tests(whole, diagnostics, diagnostic_sums)
    penalty = float(lm.penalty) if lm.penalty is not None and np.isfinite(lm.penalty) else None
    return MetricResult(
        effects=effects,
        arms=_arm_summaries(arms, whole),
        covariance={estimator: _covariance(estimator, effects, means) for estimator in means},
        variance_components=whole.errors.residuals.report(whole.sums.rounding),
        slopes=FittedSlopes(options.slopes.sharing, float(lm.rank), penalty),
        spillover=spillover,
        linearity=linearity,
        direct_effects=_direct_effects(writer, lm, diagnostics, diagnostic_sums),
        components=_components(arms, groups, options, basis),
        segments=_segments(arms, groups, options, basis, values),
    )


def _means(found: GroupFindings, basis: Floats) -> dict[Estimator, ArmMeans]:
    fits, errors = found.fits, found.errors
    means: dict[Estimator, ArmMeans] = {"dm": ArmMeans.of(fits.dm, errors.dm, np.ones((len(basis), 1)))}
    if fits.lm is not None and errors.lm is not None:
        means["lm"] = ArmMeans.of(fits.lm, errors.lm, basis)
    return means


def _effects(writer: EffectRows, means: Mapping[Estimator, ArmMeans]) -> list[Effect]:
    dm = writer.effects("dm", means["dm"])
    others = [writer.effects(name, means[name], dm if name == "lm" else ()) for name in means if name != "dm"]
    # An arm's residuals sum to zero, so DM less LM is the working model's bias at the shares that were seen.
    for i, model in enumerate(others[0] if others else []):
        if (estimate := dm[i].estimate) is not None and model.estimate is not None and not model.fallback:
            gap = estimate - model.estimate
            dm[i] = replace(dm[i], predicted_bias=gap if abs(gap) > writer.sums.rounding else 0.0)
    return [row for rows in (dm, *others) for row in rows]


def _covariance(
    estimator: Estimator, effects: list[Effect], means: Mapping[Estimator, ArmMeans]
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


def _arm_summaries(arms: Sequence[str], found: GroupFindings) -> list[ArmSummary]:
    gram, summaries = found.sums.dm, []
    for m, arm in enumerate(arms):
        n = int(gram.n[m])
        mean = found.sums.centre + float(gram.xy[m, 0]) / n if n else None
        missing, reason = int(found.assigned.units[m]) - n, None if n else "The arm has no outcomes."
        summaries.append(ArmSummary(arm, n, missing, int(gram.cells[m]), mean, reason))
    return summaries


def _tests(
    found: GroupFindings, diagnostics: DiagnosticFits, diagnostic_sums: DiagnosticSums
) -> tuple[WaldTest, ...]:
    sums = found.sums
    tests = (
        (diagnostic_sums.spillover, diagnostics.spillover, NO_MIXING),
        (diagnostic_sums.linearity, diagnostics.linearity, NO_CURVE),
    )
    return tuple(
        scores.test(float(sums.dm.clusters), terms.pooled, nothing)
        if scores.scale > sums.rounding**2 * sums.squared_counts.sum()
        else WaldTest(unavailable="The outcome does not vary around the fit, so there is nothing to test.")
        for scores, terms, nothing in tests
    )


def _direct_effects(
    writer: EffectRows, lm: Fit, diagnostics: DiagnosticFits, diagnostic_sums: DiagnosticSums
) -> list[DirectEffect]:
    model, contrasts = (
        estimate_contrasts(lm, diagnostic_sums.direct, diagnostics.direct),
        range(len(writer.arms) - 1),
    )
    rows = [writer.row(i, "lm", model, NOT_IDENTIFIED) for i in contrasts]
    result = [DirectEffect(r.arm, "model", r.estimate, r.se, r.df, r.interval, r.unavailable) for r in rows]
    if diagnostic_sums.horvitz_thompson is None or diagnostics.inverse is None:
        return result + [DirectEffect(row.arm, "horvitz_thompson", unavailable=NO_ROWS) for row in rows]
    weighted = diagnostic_sums.horvitz_thompson.estimates(writer.sums.units, float(lm.gram.clusters))
    usable = diagnostics.inverse.sum(axis=1) > 0
    weighted = replace(weighted, estimate=np.where(usable[1:] & usable[0], weighted.estimate, np.nan))
    rows = [writer.row(i, "dm", weighted, NEAR_ZERO) for i in contrasts]
    return result + [
        DirectEffect(r.arm, "horvitz_thompson", r.estimate, r.se, r.df, r.interval, r.unavailable)
        for r in rows
    ]


def _segments(
    arms: Sequence[str],
    groups: Mapping[Group, GroupFindings],
    options: EstimationOptions,
    basis: Floats,
    values: Sequence[str],
) -> list[SegmentResult]:
    results = []
    for index, value in [*enumerate(values), (-1, None)]:
        found = groups.get(("segment", index))
        if found is not None and found.errors.residuals is not None:
            effects = _effects(EffectRows(arms, found.sums, options.level), _means(found, basis))
            components = found.errors.residuals.report(found.sums.rounding)
            clusters, units = found.assigned.clusters, int(found.assigned.units.sum())
            results.append(SegmentResult(value, clusters, units, effects, components))
    return results


def _components(
    arms: Sequence[str], groups: Mapping[Group, GroupFindings], options: EstimationOptions, basis: Floats
) -> list[PilotComponent]:
    components = []
    for (kind, index), found in groups.items():
        if kind == "component" and (library := options.library) is not None:
            rows = library.components == index
            rho_t = round(Library.from_vectors(library.vectors[rows], library.weights[rows]).rho_t, 6)
            effects = _effects(EffectRows(arms, found.sums, options.level), _means(found, basis))
            components.append(
                PilotComponent(rho_t, found.assigned.clusters, int(found.assigned.units.sum()), effects)
            )
    components.sort(key=lambda component: component.rho_t)
    return [_compared(component, components[-1]) for component in components]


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
