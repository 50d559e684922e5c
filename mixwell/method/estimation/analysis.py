"""A whole analysis, in two passes over a table's parts, and more for ratios, covariates and quantiles."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.arrays import Floats
from mixwell.method.estimation.assignment import AssignmentCounts, check_sample_ratio
from mixwell.method.estimation.cells import CellTable, reorder, rescale
from mixwell.method.estimation.effects import ArmMeans, with_variance_reduction
from mixwell.method.estimation.fit import Fit, solve
from mixwell.method.estimation.kernel import sandwich_sums
from mixwell.method.estimation.linearise import find_views
from mixwell.method.estimation.notices import (
    design_notices,
    metric_notices,
    per_cluster_notices,
    segment_notices,
)
from mixwell.method.estimation.options import (
    EstimationOptions,
    check_metrics,
    check_name,
    check_pilot_arms,
    check_segment,
    check_size,
    check_slopes,
)
from mixwell.method.estimation.passes import (
    WHOLE,
    Group,
    Key,
    Passes,
    Views,
    fit_all,
    mean_regressors,
    sum_for_errors,
    sum_for_fit,
)
from mixwell.method.estimation.report import GroupFindings, by_segment, report_metric, report_totals
from mixwell.method.estimation.results import Analysis, Checks, Estimator, Kind, MetricResult
from mixwell.method.estimation.sample import Block
from mixwell.method.estimation.sandwich import SandwichSums
from mixwell.method.estimation.totals import ClusterTotals, check_cluster_size
from mixwell.method.runner import ProgressRange, Runner

Findings = dict[str, dict[Group, GroupFindings]]  # by metric


def analyse(
    table: CellTable, options: EstimationOptions, *, runner: Runner, pilot: CellTable | None = None
) -> Analysis:
    """Estimate every effect, with progress from 0 to 1. Only one part at a time is in a worker's memory.

    A `pilot` adds corrected DM. The caller answers for its clusters being other than the table's.
    """
    metrics = tuple(dict.fromkeys(table.metrics if options.metrics is None else options.metrics))
    _check(table, metrics, options, pilot)
    per_cluster = tuple(metric for metric in metrics if table.definition(metric).per == "cluster")
    passes = Passes(table, tuple(metric for metric in metrics if metric not in per_cluster), options)
    check_size(passes.entries)
    adjusted = tuple(metric for metric in metrics if table.definition(metric).covariates)
    pilot_work = 0 if pilot is None else len(metrics) * (pilot.units + 1) / (table.units + 1)
    steps = _steps(runner, len(passes.metrics) + 0.1, len(adjusted), len(per_cluster) / 3, pilot_work, 0.01)

    assigned, found = _find(passes, steps[0])
    plain = _find(replace(passes, metrics=adjusted), steps[1], adjust=False)[1] if adjusted else {}
    totals = replace(passes, metrics=per_cluster).run(steps[2], sum_totals).metrics if per_cluster else {}
    biases = {} if pilot is None else _pilot_bias(passes, pilot, found, steps[3])
    # A chunk of its own, since it may simulate for seconds.
    (checks,) = steps[4].map(partial(run_checks, table.arms, options), [assigned[WHOLE]], until=1)

    values = () if options.segment is None else table.segments[options.segment]
    sizes = {value: counts.clusters for value, counts in by_segment(assigned, values)}
    results, notices = {}, [*design_notices(table.arms, checks), *segment_notices(sizes, len(table.arms))]
    for metric in metrics:
        if metric in per_cluster:
            groups = {group: (counts, totals[group, metric]) for group, counts in assigned.items()}
            estimators: list[Estimator] = ["dm", "lm"] if pilot is None else ["dm", "lm", "dm_corrected"]
            result = report_totals(table.arms, groups, options, values, estimators)
            notices += per_cluster_notices(metric, result, assigned[WHOLE].mixed)
        else:
            result = report_metric(table.arms, found[metric], options, values, biases.get(metric))
            if metric in plain:
                result = _against_plain(
                    result, report_metric(table.arms, plain[metric], options, values, None)
                )
            notices += metric_notices(table.definition(metric), result, found[metric][WHOLE], options)
        results[metric] = _described(result, table, metric)
    whole = assigned[WHOLE]
    return Analysis(
        arms=list(table.arms),
        clusters=whole.clusters,
        units=int(whole.units.sum()),
        mixed=whole.mixed,
        variance=options.variance,
        level=options.level,
        segment=options.segment,
        metrics=results,
        checks=checks,
        cluster_sizes=whole.profile(),
        notices=notices,
    )


def _steps(runner: Runner, *work: float) -> list[Runner]:
    """A runner for each step, with a part of the progress in proportion to its work."""
    edges = np.cumsum([0, *work])
    return [ProgressRange(runner, start, end) for start, end in pairwise((edges / edges[-1]).tolist())]


def _find(
    passes: Passes, runner: Runner, adjust: bool = True, units: Mapping[str, float] | None = None
) -> tuple[dict[Group, AssignmentCounts], Findings]:
    """What was assigned, and each metric's sums and fits. `units` are those of a table that was rescaled."""
    views = find_views(passes, ProgressRange(runner, 0, 0.1), adjust)
    fit_sums = passes.run(ProgressRange(runner, 0.1, 0.35), partial(sum_for_fit, views), count=True)
    tiny = {metric: unit for metric in passes.metrics if (unit := fit_sums.metrics[WHOLE, metric].unit) != 1}
    if tiny and units is None:
        again = replace(passes, table=rescale(passes.table, tiny))
        return _find(again, ProgressRange(runner, 0.35, 1), adjust, tiny)
    fits, found = fit_all(fit_sums, views, passes.options, passes.basis), Findings()
    if fits:
        errors = passes.run(ProgressRange(runner, 0.35, 1), partial(sum_for_errors, fits)).metrics
        for key, sums in fit_sums.metrics.items():
            (group, metric), unit = key, (units or {}).get(key[1], 1.0)
            findings = GroupFindings(fit_sums.assigned[group], sums, fits[key], errors[key], unit)
            found.setdefault(metric, {})[group] = findings
    return fit_sums.assigned, found


def sum_totals(options: EstimationOptions, key: Key, block: Block) -> ClusterTotals:
    return ClusterTotals.of_measure(block, block.source.metrics[key[1]], options.rows)


def run_checks(arms: Sequence[str], options: EstimationOptions, assigned: AssignmentCounts) -> Checks:
    return Checks(
        check_sample_ratio(assigned, options.library, options.shares),
        check_cluster_size(arms, assigned.totals, assigned.mixed, options.library),
    )


def _against_plain(adjusted: MetricResult, plain: MetricResult) -> MetricResult:
    """With the variance that the covariates removed, and the arms' means as they were seen."""
    segments = [
        replace(segment, effects=with_variance_reduction(segment.effects, before.effects))
        for segment, before in zip(adjusted.segments, plain.segments, strict=True)
    ]
    effects = with_variance_reduction(adjusted.effects, plain.effects)
    return replace(adjusted, effects=effects, arms=plain.arms, segments=segments)


def _described(result: MetricResult, table: CellTable, name: str) -> MetricResult:
    metric = table.definition(name)
    kinds: dict[Kind, object] = {
        "per_cluster": metric.per == "cluster",
        "ratio": metric.over,
        "quantile": metric.quantile,
        "mean": True,
    }
    kind = next(kind for kind, applies in kinds.items() if applies)
    definition, cap = metric.to_dict(), table.caps.get(name)
    return replace(result, kind=kind, direction=metric.direction, definition=definition, cap=cap)


def _check(
    table: CellTable, metrics: Sequence[str], options: EstimationOptions, pilot: CellTable | None
) -> None:
    if len(table.arms) < 2:
        raise Invalid(
            "The data have only one arm, so there is nothing to compare. Check the arm column.", "arm"
        )
    check_metrics(table, metrics)
    check_slopes(len(table.arms), options.slopes)
    if options.segment is not None:
        check_name(options.segment, tuple(table.segments), "segment", "segment")
        check_segment(options.segment, len(table.segments[options.segment]))
    if pilot is not None:
        check_pilot_arms(table.arms, pilot.arms)
        if absent := [metric for metric in metrics if metric not in pilot.metrics]:
            raise Invalid(
                f"The pilot has no metric {absent[0]!r}.",
                "pilot",
                Remedy("In {}, name only those that both have.", Option("metrics")),
            )


def _pilot_bias(main: Passes, pilot: CellTable, found: Findings, runner: Runner) -> dict[str, ArmMeans]:
    """By metric, how far each arm's mean at the regressors that it saw lies from its rollout mean.

    DM's bias is linear in the slopes, so a pilot on other clusters can estimate it.
    """
    options, basis = replace(main.options, segment=None, library=None), main.basis
    wholes = {metric: groups[WHOLE] for metric, groups in found.items()}
    if not wholes:
        return {}
    units = {metric: whole.unit for metric, whole in wholes.items() if whole.unit != 1}
    passes = Passes(rescale(reorder(pilot, main.table.arms), units), main.metrics, options)
    views = find_views(passes, ProgressRange(runner, 0, 0.1))
    sums = passes.run(ProgressRange(runner, 0.1, 0.4), partial(sum_for_fit, views)).metrics
    fits = {m: solve(gram, options.slopes) for m in wholes if (gram := sums[WHOLE, m].lm)}
    seen = {
        m: mean_regressors(lm.gram, options.slopes) for m, whole in wholes.items() if (lm := whole.fits.lm)
    }
    gaps = {metric: np.where(np.abs(x - basis) < 1e-12, 0.0, x - basis) for metric, x in seen.items()}
    errors = passes.run(ProgressRange(runner, 0.4, 1), partial(_sum_bias_errors, views, fits, gaps)).metrics
    biases = {metric: ArmMeans.of(fit, errors[WHOLE, metric], gaps[metric]) for metric, fit in fits.items()}
    for (_, metric), view in views.items():
        refused = np.isin(np.arange(len(basis)), list(view.lm.refused))
        biases[metric].effects.estimate[refused[1:] | refused[0]] = np.nan
    return biases


def _sum_bias_errors(
    views: Mapping[Key, Views],
    fits: Mapping[str, Fit],
    gaps: Mapping[str, Floats],
    options: EstimationOptions,
    key: Key,
    block: Block,
) -> SandwichSums:
    sample = views.get(key, Views()).lm.sample(block, key[1])
    return sandwich_sums(sample, fits[key[1]], [gaps[key[1]]], options.variance)[0]
