"""An analysis brought up to date from sums that each part keeps, with no pass over the clusters.

    sums = part_sums(first, options) + part_sums(second, options) + ...
    fresh = update(last_full_analysis, sums, table, options)

DM's estimates, the metrics per cluster and the checks come out exact. DM's errors use each arm's mean
leverage in place of each cell's own, which matters only while one cluster holds much of an arm. Quantiles, LM
where clusters mix arms, and the diagnostics stay as the full analysis had them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixwell.method.estimation.analysis import run_checks, sum_totals
from mixwell.method.estimation.assignment import AssignmentCounts
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.effects import ArmMeans, EffectRows, rounding_of, with_variance_reduction
from mixwell.method.estimation.fit import solve
from mixwell.method.estimation.kernel import contrasts
from mixwell.method.estimation.linearise import ColumnSums, sum_columns
from mixwell.method.estimation.moments import MomentSums
from mixwell.method.estimation.notices import design_notices, missing_notices
from mixwell.method.estimation.options import MIN_OUTCOME, EstimationOptions
from mixwell.method.estimation.passes import WHOLE, Group, Key, Passes, PassSums
from mixwell.method.estimation.report import (
    arm_summaries,
    by_segment,
    covariances,
    report_totals,
    uneven_arms,
    unit_squares,
)
from mixwell.method.estimation.results import (
    Analysis,
    ArmSummary,
    Effect,
    MetricResult,
    SegmentResult,
    VarianceComponents,
)
from mixwell.method.estimation.sample import Block
from mixwell.method.estimation.sums import Sums
from mixwell.method.estimation.totals import ClusterTotals
from mixwell.method.estimation.views import view_of
from mixwell.method.runner import Inline

_RENEWED_NOTICES = ("sample_ratio", "cluster_size", "empty_arm", "missing_outcomes")
_NOT_YET = VarianceComponents(unavailable="This segment's first clusters came after the last full analysis.")


@dataclass(frozen=True)
class MetricSums(Sums):
    """One metric in one group. A quantile has none of these, and a metric per cluster only `totals`."""

    columns: ColumnSums | None = None
    missing: MomentSums | None = None
    totals: ClusterTotals | None = None


PartSums = PassSums[MetricSums]


def part_sums(table: CellTable, options: EstimationOptions) -> PartSums:
    """Sums that add to those of other parts with the same arms, segment values, centres and covariates."""
    metrics = tuple(dict.fromkeys(table.metrics if options.metrics is None else options.metrics))
    passes = Passes(table, metrics, options)

    def step(options: EstimationOptions, key: Key, block: Block) -> MetricSums:
        metric = table.definition(key[1])
        if key[0][0] == "component" or metric.quantile is not None:
            return MetricSums()
        if metric.per == "cluster":
            return MetricSums(totals=sum_totals(options, key, block))
        missing = MomentSums.of_missing(block, block.source.metrics[key[1]])
        return MetricSums(sum_columns(passes.groups, options, key, block), missing)

    return passes.run(Inline(), step, count=True)


def update(analysis: Analysis, sums: PartSums, table: CellTable, options: EstimationOptions) -> Analysis:
    """The analysis, with all that follows from the sums renewed. The table's parts are not read."""
    arms, whole = table.arms, sums.assigned[WHOLE]
    values = () if options.segment is None else table.segments[options.segment]
    checks, results = run_checks(arms, options, whole), {}
    notices = list(design_notices(arms, checks))
    for metric, old in analysis.metrics.items():
        groups = {group: (counts, sums.metrics[group, metric]) for group, counts in sums.assigned.items()}
        if totals := {group: (n, found.totals) for group, (n, found) in groups.items() if found.totals}:
            new = report_totals(arms, totals, options, values, list(old.covariance))
            described = {name: getattr(old, name) for name in ("kind", "direction", "definition", "cap")}
            results[metric] = replace(new, **described)
        else:
            results[metric] = _renewed(old, arms, groups, options, values)
            notices += missing_notices(metric, results[metric])
    return replace(
        analysis,
        clusters=whole.clusters,
        units=int(whole.units.sum()),
        mixed=whole.mixed,
        metrics=results,
        checks=checks,
        cluster_sizes=whole.profile(),
        notices=notices + [notice for notice in analysis.notices if notice.code not in _RENEWED_NOTICES],
    )


def _renewed(
    old: MetricResult,
    arms: Sequence[str],
    groups: Mapping[Group, tuple[AssignmentCounts, MetricSums]],
    options: EstimationOptions,
    values: Sequence[str],
) -> MetricResult:
    assigned, whole = groups[WHOLE]
    if whole.columns is None or _too_small(whole.columns):
        return old
    uneven = uneven_arms(arms, whole.missing)
    rows, means, summaries = _dm(arms, assigned, whole.columns, options, uneven)
    effects = _replace_dm(old.effects, rows, assigned.mixed)
    covariance = covariances(effects, {"dm": means}, 1.0)
    covariance = old.covariance | covariance | ({} if assigned.mixed else {"lm": covariance["dm"]})
    before, segments = {segment.value: segment for segment in old.segments}, []
    for value, (counts, found) in by_segment(groups, values):
        assert found.columns is not None
        rows = _dm(arms, counts, found.columns, options, {*uneven, *uneven_arms(arms, found.missing)})[0]
        segment = before.get(value) or SegmentResult(value, 0, 0, [], _NOT_YET)
        renewed = _replace_dm(segment.effects, rows, counts.mixed)
        segments.append(
            replace(segment, clusters=counts.clusters, units=int(counts.units.sum()), effects=renewed)
        )
    return replace(old, effects=effects, arms=summaries, covariance=covariance, segments=segments)


def _too_small(sums: ColumnSums) -> bool:
    """Whether the outcomes' squares have underflowed, which only a full analysis gets around."""
    size = max(float(np.abs(sums.moments.means[:, 1]).max()), abs(sums.columns.centres[0]))
    return 0 < size < MIN_OUTCOME and float(sums.moments.between[:, 1, 1].sum()) < MIN_OUTCOME**2


def _replace_dm(old: Sequence[Effect], dm: Sequence[Effect], mixed: bool) -> list[Effect]:
    """New DM rows in place of the old. Where no cluster mixes arms, LM is DM."""
    if not mixed:
        return [*dm, *(replace(row, estimator="lm") for row in dm)]
    biases = {row.arm: row.predicted_bias for row in old if row.estimator == "dm"}
    uneven = {row.arm for row in dm if row.uneven_missing}
    return [
        *(replace(row, predicted_bias=biases.get(row.arm)) for row in dm),
        *(replace(row, uneven_missing=row.arm in uneven) for row in old if row.estimator != "dm"),
    ]


def _dm(
    arms: Sequence[str],
    assigned: AssignmentCounts,
    sums: ColumnSums,
    options: EstimationOptions,
    uneven: Collection[str],
    adjust: bool = True,
) -> tuple[list[Effect], ArmMeans, list[ArmSummary]]:
    moments, counts = sums.moments, sums.moments.counts
    view = view_of(moments, sums.columns, adjust)[0]
    fit = solve(view.gram(moments))
    levels, residuals = fit.coefficients[:, 0], view.adjusted(fit.coefficients).copy()
    residuals[:, 0] -= levels
    squares = unit_squares(*moments.squares(residuals), fit.gram, view)
    # An arm whose covariates lie off the overall mean is read further out along its line.
    reach = np.sqrt(counts.units * (fit.own[:, 0] ** 2).sum(axis=-1))
    estimate = contrasts(fit, np.ones((len(arms), 1)))
    effects, covariance = moments.errors(estimate, residuals * reach[:, None], view.slopes)
    means = ArmMeans(effects, float(levels[0]), covariance).guarded_by(
        counts.pooled_errors(covariance, squares)
    )

    # Squares that come from a difference of sums keep only half of the digits.
    spread = float(np.sqrt(sum(moments.squares(view.adjusted(None))) / max(counts.units.sum(), 1)))
    rounding = max(rounding_of(spread, view.centre), 1e-7 * spread)
    writer = EffectRows(
        arms, options, counts.units, counts.either, view.centre, rounding, 1, view.refused, uneven
    )
    rows = writer.effects("dm", means)
    if adjust and sums.columns.covariates:
        plain, _, summaries = _dm(arms, assigned, sums, options, uneven, adjust=False)
        return with_variance_reduction(rows, plain), means, summaries
    return rows, means, arm_summaries(arms, assigned, fit.gram, view.centre + levels, view)
