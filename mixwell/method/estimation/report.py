"""One metric's result, from the merged passes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.design.library import Library
from mixwell.method.estimation.assignment import AssignmentCounts
from mixwell.method.estimation.diagnostics import most_within
from mixwell.method.estimation.effects import (
    NO_VARIATION,
    NOT_IDENTIFIED,
    ArmMeans,
    EffectRows,
    subtract_bias,
)
from mixwell.method.estimation.fit import Fit, Gram
from mixwell.method.estimation.kernel import estimate_contrasts
from mixwell.method.estimation.moments import MomentSums
from mixwell.method.estimation.options import MIN_OUTCOME, EstimationOptions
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
    Percent,
    PilotComponent,
    SegmentResult,
    VarianceComponents,
    WaldTest,
)
from mixwell.method.estimation.totals import ClusterTotals, TotalsFit
from mixwell.method.estimation.views import NO_DENOMINATOR, View

T = TypeVar("T")

NO_MIXING = "The shares do not vary within any arm, so spillover cannot be seen."
NO_CURVE = "The shares take too few values for a curve to be told from a line."
NO_MODEL = "A quantile has no model of spillover. Where clusters mix arms only DM applies, with DM's bias."
PER_CLUSTER = "This test is of units' outcomes, and the metric is per cluster."
TOO_SMALL = "The outcomes are too small to square. Rescale them."
NO_ROWS = "The probabilities that the units were assigned with were not logged."
NEAR_ZERO = "The chance of this arm or of control comes near zero in some clusters, so weighting by it fails."


@dataclass(frozen=True)
class GroupFindings:
    """The sums and fits of one metric in one group of clusters."""

    assigned: AssignmentCounts
    sums: FitSums
    fits: MetricFits
    errors: VarianceSums
    unit: float = 1.0  # the sums are of multiples of this

    @property
    def has_lm(self) -> bool:
        """A quantile has no model of spillover."""
        return self.fits.views.dm.thresholds is None or not self.assigned.mixed

    def writer(self, arms: Sequence[str], options: EstimationOptions, uneven: Collection[str]) -> EffectRows:
        """`uneven` has the arms that miss outcomes unevenly in the whole table."""
        sums, refused = self.sums, self.fits.views.dm.refused
        uneven = {*uneven, *uneven_arms(arms, self.errors.missing)}
        return EffectRows(
            arms,
            options,
            sums.dm.n,
            sums.counts.either,
            sums.centre,
            sums.rounding,
            self.unit,
            refused,
            uneven,
        )

    def components(self) -> VarianceComponents:
        if self.errors.residuals is None or self.unit != 1:
            return VarianceComponents(unavailable=TOO_SMALL)
        return self.errors.residuals.bounded(self.fits.views.lm.indicators).report(self.sums.rounding)


def uneven_arms(arms: Sequence[str], missing: MomentSums | None) -> list[str]:
    """The arms whose outcomes are missing more or less often than control's, beyond chance."""
    return [] if missing is None else [arms[i + 1] for i in np.flatnonzero(missing.differs(1)).tolist()]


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
    assert lm and diagnostics and diagnostic_sums  # noqa: PT018 (the whole has them all)
    writer, means = whole.writer(arms, options, ()), _means(whole, basis)
    if bias is not None:
        means["dm_corrected"] = subtract_bias(means["dm"], bias)
    effects = _effects(writer, means, whole.has_lm)

    def effects_of(found: GroupFindings) -> list[Effect]:
        return _effects(found.writer(arms, options, writer.uneven), _means(found, basis), found.has_lm)

    spillover, linearity = _tests(whole, diagnostics, diagnostic_sums)
    penalty = float(lm.penalty) if lm.penalty is not None and np.isfinite(lm.penalty) else None
    return MetricResult(
        effects=effects,
        arms=_arm_summaries(arms, whole),
        covariance=covariances(effects, means, whole.unit),
        variance_components=whole.components(),
        slopes=FittedSlopes(options.slopes.sharing, float(lm.rank), penalty),
        spillover=spillover,
        linearity=linearity,
        direct_effects=_direct_effects(writer, whole, lm, diagnostics, diagnostic_sums),
        components=_components(groups, options, effects_of),
        segments=[
            SegmentResult(value, *_size(found.assigned), effects_of(found), found.components())
            for value, found in by_segment(groups, values)
        ],
    )


def by_segment(groups: Mapping[Group, T], values: Sequence[str]) -> list[tuple[str | None, T]]:
    """The groups of the segment's values in order, and last that of the clusters with no value."""
    labels = [*enumerate(values), (-1, None)]
    return [(value, groups["segment", i]) for i, value in labels if ("segment", i) in groups]


def _size(assigned: AssignmentCounts) -> tuple[int, int]:
    return assigned.clusters, int(assigned.units.sum())


def _means(found: GroupFindings, basis: Floats) -> dict[Estimator, ArmMeans]:
    fits, errors = found.fits, found.errors
    dm = ArmMeans.of(fits.dm, errors.dm, np.ones((len(basis), 1)))
    squares = unit_squares(errors.between, errors.within, fits.dm.gram, fits.views.dm)
    dm = dm.guarded_by(found.sums.counts.pooled_errors(dm.covariance, squares))
    if fits.lm is None or errors.lm is None:
        return {"dm": dm}
    # An arm that misses the rare clusters misses them under LM too, so LM's error grows as DM's does.
    return {"dm": dm, "lm": replace(ArmMeans.of(fits.lm, errors.lm, basis), guard=dm.guard)}


def unit_squares(between: float, within: float, gram: Gram, view: View) -> float:
    """Σ e² over the units' residuals."""
    units, cells = gram.n.sum(), gram.cells.sum()
    bound = most_within(np.asarray(between), np.asarray(within), units, units - cells)
    return between + (float(bound) if view.indicators else within)


def _effects(writer: EffectRows, means: Mapping[Estimator, ArmMeans], has_lm: bool) -> list[Effect]:
    dm = writer.effects("dm", means["dm"])
    modelled = writer if has_lm else replace(writer, refused={0: NO_MODEL})
    lm = modelled.effects("lm", means["lm"], dm if has_lm else ()) if "lm" in means else []
    # An arm's residuals sum to zero, so DM less LM is the working model's bias at the shares that were seen.
    for i, model in enumerate(lm):
        if (estimate := dm[i].estimate) is not None and model.estimate is not None and not model.fallback:
            gap = estimate - model.estimate
            dm[i] = replace(dm[i], predicted_bias=gap if abs(gap) > writer.rounding * writer.unit else 0.0)
    if "dm_corrected" not in means:
        return dm + lm
    # Where these outcomes are constant, a corrected effect would be the pilot's alone.
    flat = {i + 1: NO_VARIATION for i, row in enumerate(dm) if row.unavailable == NO_VARIATION}
    corrected = replace(modelled, refused={**flat, **modelled.refused})
    return dm + lm + corrected.effects("dm_corrected", means["dm_corrected"])


def covariances(
    effects: Sequence[Effect], means: Mapping[Estimator, ArmMeans], unit: float
) -> dict[Estimator, list[list[float | None]]]:
    """Of each estimator's effects; None where there is no error, or it is too small to square."""
    matrices = {name: (found.between_effects() * unit * unit).tolist() for name, found in means.items()}

    def entry(i: int, a: Effect, j: int, b: Effect) -> float | None:
        if a.se is None or b.se is None or a.fallback != b.fallback or a.se * b.se == 0:
            return None
        return float(matrices["dm" if a.fallback else a.estimator][i][j])

    rows = {name: [row for row in effects if row.estimator == name] for name in means}
    return {
        name: [[entry(i, a, j, b) for j, b in enumerate(some)] for i, a in enumerate(some)]
        for name, some in rows.items()
    }


def _arm_summaries(arms: Sequence[str], found: GroupFindings) -> list[ArmSummary]:
    gram = found.sums.dm
    means = (found.sums.centre + gram.xy[:, 0] / np.maximum(gram.n, 1)) * found.unit
    return arm_summaries(arms, found.assigned, gram, means, found.fits.views.dm)


def arm_summaries(
    arms: Sequence[str], assigned: AssignmentCounts, gram: Gram, means: Floats, view: View
) -> list[ArmSummary]:
    summaries = []
    for m, arm in enumerate(arms):
        n, no_ratio = int(gram.n[m]), view.refused.get(m) == NO_DENOMINATOR
        reason = (
            "The arm has no outcomes." if not n else "The denominator sums to zero." if no_ratio else None
        )
        mean, missing = None if reason else float(means[m]), int(assigned.units[m]) - n
        summaries.append(ArmSummary(arm, n, missing, int(gram.cells[m]), mean, reason))
    return summaries


def report_totals(
    arms: Sequence[str],
    groups: Mapping[Group, tuple[AssignmentCounts, ClusterTotals]],
    options: EstimationOptions,
    values: Sequence[str],
    estimators: Sequence[Estimator],
) -> MetricResult:
    """A metric per cluster. Its estimate has no bias from mixing to correct, so every estimator gives it."""
    assigned, totals = groups[WHOLE]
    fit = totals.fit(assigned.mixed, options.library, options.variance)

    def effects_of(assigned: AssignmentCounts, fit: TotalsFit | str) -> list[Effect]:
        if isinstance(fit, str):
            percent = Percent(unavailable=fit)
            return [Effect(a, e, unavailable=fit, percent=percent) for e in estimators for a in arms[1:]]
        either = np.minimum(assigned.cells[1:] + assigned.cells[0], assigned.clusters)
        writer = EffectRows(arms, options, assigned.cells, either, fit.centre, fit.rounding, fit.unit)
        rows = writer.effects("dm", fit.means)
        return [replace(row, estimator=name) for name in estimators for row in rows]

    def components_of(fit: TotalsFit | str) -> VarianceComponents:
        if isinstance(fit, str) or fit.unit < MIN_OUTCOME:
            return VarianceComponents(unavailable=fit if isinstance(fit, str) else TOO_SMALL)
        return VarianceComponents(0.0, fit.residual_variance * fit.unit**2, 1.0)

    effects, segments = effects_of(assigned, fit), []
    for value, (some, sums) in by_segment(groups, values):
        own = sums.fit(assigned.mixed, options.library, options.variance)
        rows = [row for row in effects_of(some, own) if row.estimator != "dm_corrected"]
        segments.append(SegmentResult(value, *_size(some), rows, components_of(own)))
    blank: list[float | None] = [None] * len(arms)
    means, reason = (blank, fit) if isinstance(fit, str) else (fit.totals, "The data do not identify it.")
    counts = zip(
        arms, assigned.units.astype(int).tolist(), assigned.cells.astype(int).tolist(), means, strict=True
    )
    return MetricResult(
        effects=effects,
        arms=[ArmSummary(arm, n, 0, j, mean, reason if mean is None else None) for arm, n, j, mean in counts],
        covariance=dict.fromkeys(estimators, [blank[1:]] * (len(arms) - 1))
        if isinstance(fit, str)
        else covariances(effects, dict.fromkeys(estimators, fit.means), fit.unit),
        variance_components=components_of(fit),
        slopes=FittedSlopes("per_arm", float(len(arms))),
        spillover=WaldTest(unavailable=PER_CLUSTER),
        linearity=WaldTest(unavailable=PER_CLUSTER),
        direct_effects=[],
        components=[],
        segments=segments,
    )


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
        if scores.scale > sums.rounding**2 * np.trace(sums.counts.pairs)
        else WaldTest(unavailable="The outcome does not vary around the fit, so there is nothing to test.")
        for scores, terms, nothing in tests
    )


def _direct_effects(
    writer: EffectRows,
    whole: GroupFindings,
    lm: Fit,
    diagnostics: DiagnosticFits,
    diagnostic_sums: DiagnosticSums,
) -> list[DirectEffect]:
    writer = writer if whole.has_lm else replace(writer, refused={0: NO_MODEL})
    model, contrasts = (
        estimate_contrasts(lm, diagnostic_sums.direct, diagnostics.direct),
        range(len(writer.arms) - 1),
    )
    rows = [writer.row(i, "lm", model, NOT_IDENTIFIED) for i in contrasts]
    result = [DirectEffect(r.arm, "model", r.estimate, r.se, r.df, r.interval, r.unavailable) for r in rows]
    if diagnostic_sums.horvitz_thompson is None or diagnostics.inverse is None:
        return result + [DirectEffect(row.arm, "horvitz_thompson", unavailable=NO_ROWS) for row in rows]
    weighted = diagnostic_sums.horvitz_thompson.estimates(whole.sums.units, float(lm.gram.clusters))
    usable = diagnostics.inverse.sum(axis=1) > 0
    weighted = replace(weighted, estimate=np.where(usable[1:] & usable[0], weighted.estimate, np.nan))
    rows = [writer.row(i, "dm", weighted, NEAR_ZERO) for i in contrasts]
    return result + [
        DirectEffect(r.arm, "horvitz_thompson", r.estimate, r.se, r.df, r.interval, r.unavailable)
        for r in rows
    ]


def _components(
    groups: Mapping[Group, GroupFindings],
    options: EstimationOptions,
    effects_of: Callable[[GroupFindings], list[Effect]],
) -> list[PilotComponent]:
    components = []
    for (kind, index), found in groups.items():
        if kind == "component" and (library := options.library) is not None:
            rows = library.components == index
            rho_t = round(Library.from_vectors(library.vectors[rows], library.weights[rows]).rho_t, 6)
            components.append(PilotComponent(rho_t, *_size(found.assigned), effects_of(found)))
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
