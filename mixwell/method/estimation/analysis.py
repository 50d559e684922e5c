"""A whole analysis, in two passes over a table's parts."""

from collections.abc import Sequence
from functools import partial

from mixwell.errors import Invalid
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.corrected import pilot_bias
from mixwell.method.estimation.effects import Means
from mixwell.method.estimation.notices import design_notices, metric_notices, segment_notices
from mixwell.method.estimation.options import (
    EstimationOptions,
    check_metrics,
    check_name,
    check_pilot_arms,
    check_segment,
    check_size,
    check_slopes,
    summary_entries,
)
from mixwell.method.estimation.passes import WHOLE, Piece, fit_all, mean_regressors, read_first, read_second
from mixwell.method.estimation.ratio import check_ratio
from mixwell.method.estimation.report import Summed, report_metric
from mixwell.method.estimation.results import Analysis, Checks
from mixwell.method.estimation.sums import gather, parts_of, reorder
from mixwell.method.runner import ProgressRange, Runner

METRICS_PER_PIECE = 6  # keeps a chunk to seconds, and its part's cells to a few hundred megabytes


def analyse(
    table: CellTable, options: EstimationOptions, *, runner: Runner, pilot: CellTable | None = None
) -> Analysis:
    """Estimate every effect, with progress from 0 to 1. Only one part at a time is in a worker's memory.

    A `pilot` adds corrected DM. The caller answers for its clusters being other than the table's.
    """
    metrics = tuple(dict.fromkeys(table.metrics if options.metrics is None else options.metrics))
    _check(table, metrics, options, pilot)
    basis, pieces = options.slopes.basis(len(table.arms)), _pieces(table, metrics)
    values = () if options.segment is None else table.segments[options.segment]
    entries = summary_entries(len(basis), basis.shape[1], len(metrics), 1 + len(values))
    check_size(entries)
    main = 1 if pilot is None else 1 - 0.5 * (pilot.units + 1) / (pilot.units + table.units + 2)

    first = gather(ProgressRange(runner, 0, 0.3 * main), partial(read_first, options, basis), pieces, entries)
    fits = fit_all(first, options, basis)
    second = gather(
        ProgressRange(runner, 0.3 * main, 0.99 * main),
        partial(read_second, options, basis, fits),
        pieces,
        entries,
    )
    census = first.census[WHOLE]
    # A chunk of its own, since it may simulate for seconds.
    (ratio,) = runner.map(
        partial(check_ratio, library=options.library, shares=options.shares), [census], until=main
    )
    biases: dict[str, Means] = {}
    if pilot is not None and metrics:
        seen = {m: mean_regressors(lm.gram, options.slopes) for m in metrics if (lm := fits[WHOLE, m].lm)}
        pilot_pieces = _pieces(reorder(pilot, table.arms), metrics)
        biases = pilot_bias(pilot_pieces, seen, options, basis, ProgressRange(runner, main, 1))

    labels = (*values, None)  # the index of no value is -1
    sizes = {
        labels[i]: first.census[kind, i].clusters for kind, i in sorted(first.census) if kind == "segment"
    }
    results, notices = {}, [*design_notices(table.arms, ratio), *segment_notices(sizes, len(table.arms))]
    for metric in metrics:
        groups = {
            group: Summed(
                counts, first.moments[group, metric], fits[group, metric], second.spreads[group, metric]
            )
            for group, counts in first.census.items()
        }
        results[metric] = report_metric(table.arms, groups, options, values, biases.get(metric))
        notices += metric_notices(metric, results[metric], groups[WHOLE], options)
    return Analysis(
        arms=list(table.arms),
        clusters=census.clusters,
        units=int(census.units.sum()),
        mixed=census.mixed,
        variance=options.variance,
        level=options.level,
        segment=options.segment,
        metrics=results,
        checks=Checks(ratio),
        cluster_sizes=census.profile(),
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
                f"The pilot has no metric {absent[0]!r}. In metrics, name only those that both have.", "pilot"
            )


def _pieces(table: CellTable, metrics: tuple[str, ...]) -> list[Piece]:
    starts = range(0, max(len(metrics), 1), METRICS_PER_PIECE)
    return [
        Piece(part, metrics[i : i + METRICS_PER_PIECE], i == 0) for part in parts_of(table) for i in starts
    ]
