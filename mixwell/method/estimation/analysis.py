"""A whole analysis, in two passes over a table's parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.arrays import Floats
from mixwell.method.estimation.assignment import check_sample_ratio
from mixwell.method.estimation.cells import CellTable, reorder
from mixwell.method.estimation.effects import ArmMeans
from mixwell.method.estimation.fit import Fit, solve
from mixwell.method.estimation.kernel import sandwich_sums
from mixwell.method.estimation.notices import design_notices, metric_notices, segment_notices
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
    Key,
    Passes,
    fit_all,
    mean_regressors,
    sum_for_errors,
    sum_for_fit,
)
from mixwell.method.estimation.report import GroupFindings, report_metric
from mixwell.method.estimation.results import Analysis, Checks
from mixwell.method.estimation.sample import Block
from mixwell.method.estimation.sandwich import SandwichSums
from mixwell.method.runner import ProgressRange, Runner


def analyse(
    table: CellTable, options: EstimationOptions, *, runner: Runner, pilot: CellTable | None = None
) -> Analysis:
    """Estimate every effect, with progress from 0 to 1. Only one part at a time is in a worker's memory.

    A `pilot` adds corrected DM. The caller answers for its clusters being other than the table's.
    """
    metrics = tuple(dict.fromkeys(table.metrics if options.metrics is None else options.metrics))
    _check(table, metrics, options, pilot)
    passes = Passes(table, metrics, options)
    check_size(passes.entries)
    main = 1 if pilot is None else 1 - 0.5 * (pilot.units + 1) / (pilot.units + table.units + 2)

    fit_sums = passes.run(ProgressRange(runner, 0, 0.3 * main), sum_for_fit, count=True)
    fits = fit_all(fit_sums, options, passes.basis)
    error_sums = passes.run(ProgressRange(runner, 0.3 * main, 0.99 * main), partial(sum_for_errors, fits))
    assigned = fit_sums.assigned[WHOLE]
    # A chunk of its own, since it may simulate for seconds.
    (ratio,) = runner.map(
        partial(check_sample_ratio, library=options.library, shares=options.shares), [assigned], until=main
    )
    biases: dict[str, ArmMeans] = {}
    if pilot is not None and metrics:
        seen = {m: mean_regressors(lm.gram, options.slopes) for m in metrics if (lm := fits[WHOLE, m].lm)}
        on_pilot = Passes(reorder(pilot, table.arms), metrics, replace(options, segment=None, library=None))
        biases = _pilot_bias(on_pilot, seen, ProgressRange(runner, main, 1))

    values = () if options.segment is None else table.segments[options.segment]
    labels = (*values, None)  # the index of no value is -1
    sizes = {
        labels[i]: fit_sums.assigned[kind, i].clusters
        for kind, i in sorted(fit_sums.assigned)
        if kind == "segment"
    }
    results, notices = {}, [*design_notices(table.arms, ratio), *segment_notices(sizes, len(table.arms))]
    for metric in metrics:
        groups = {
            group: GroupFindings(
                counts,
                fit_sums.metrics[group, metric],
                fits[group, metric],
                error_sums.metrics[group, metric],
            )
            for group, counts in fit_sums.assigned.items()
        }
        results[metric] = report_metric(table.arms, groups, options, values, biases.get(metric))
        notices += metric_notices(metric, results[metric], groups[WHOLE], options)
    return Analysis(
        arms=list(table.arms),
        clusters=assigned.clusters,
        units=int(assigned.units.sum()),
        mixed=assigned.mixed,
        variance=options.variance,
        level=options.level,
        segment=options.segment,
        metrics=results,
        checks=Checks(ratio),
        cluster_sizes=assigned.profile(),
        notices=notices,
    )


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


def _pilot_bias(passes: Passes, exposures: Mapping[str, Floats], runner: Runner) -> dict[str, ArmMeans]:
    """By metric, how far each arm's mean at the (A, d) regressors that it saw lies from its rollout mean.

    DM's bias is linear in the slopes, so a pilot on other clusters can estimate it.
    """
    options, basis = passes.options, passes.basis
    sums = passes.run(ProgressRange(runner, 0, 0.4), sum_for_fit).metrics
    fits = {m: solve(gram, options.slopes) for m in exposures if (gram := sums[WHOLE, m].lm)}
    gaps = {metric: np.where(np.abs(x - basis) < 1e-12, 0.0, x - basis) for metric, x in exposures.items()}
    errors = passes.run(ProgressRange(runner, 0.4, 1), partial(_sum_bias_errors, fits, gaps)).metrics
    return {metric: ArmMeans.of(fit, errors[WHOLE, metric], gaps[metric]) for metric, fit in fits.items()}


def _sum_bias_errors(
    fits: Mapping[str, Fit], gaps: Mapping[str, Floats], options: EstimationOptions, key: Key, block: Block
) -> SandwichSums:
    _, metric = key
    return sandwich_sums(block.sample(metric), fits[metric], [gaps[metric]], options.variance)[0]
