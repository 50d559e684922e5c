"""Analyses of stored data: checked when they are asked for, and run as jobs."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from sqlalchemy import Connection

from app.analysis.analyses.schemas import AnalysisRequest, Pilot
from app.analysis.datasets.sources import (
    Source,
    check_metrics,
    definitions,
    describe,
    open_source,
    outline,
    refuse_rounds,
)
from app.base.jobs import service as jobs
from app.base.jobs.schemas import Job
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from mixwell.api.analysis import analyse_cells, common_metrics, note_left_out, require_other_clusters, resolve
from mixwell.api.design import Design
from mixwell.errors import Invalid, Option, Remedy, TooLarge
from mixwell.method.estimation.options import (
    EstimationOptions,
    check_pilot_arms,
    check_size,
    check_slopes,
    estimated_seconds,
    summary_entries,
)
from mixwell.method.estimation.results import Analysis
from mixwell.method.metric import Metric, as_metric, as_metrics
from mixwell.method.runner import Inline, ProgressRange, Runner

S = TypeVar("S", bound=Source)
KIND = "analysis"
_COMPARE_HERE_CLUSTERS = 100_000  # up to here, finding shared ids takes milliseconds


def submit(runtime: Runtime, request: AnalysisRequest) -> Job:
    """Refuse now what can be seen to fail. A log's size, and large sets of ids, are checked by the job."""
    with runtime.db.read() as conn:
        pilot = request.pilot and _pin_phase(conn, request.pilot)
        request = _pin_phase(conn, request.model_copy(update={"pilot": pilot} if pilot else {}))
        experiment = experiments.get(conn, request.experiment) if request.experiment else None
        if asked := request.metrics or (experiment and experiment.metrics):
            defined = definitions(conn, experiment, asked)
            request.metrics = [each.name if each == as_metric(each.name) else each for each in defined]
        check(conn, runtime.settings, request)
        sizes = [_known_clusters(conn, source) for source in (request, request.pilot) if source is not None]
    if pilot and not pilot.different_clusters and all(0 < n <= _COMPARE_HERE_CLUSTERS for n in sizes):
        with runtime.scratch() as folder:
            ours, theirs = (
                open_source(runtime, source, Inline(), folder).table for source in (request, pilot)
            )
            require_other_clusters(ours, theirs, Inline(), folder)
    with runtime.db.write() as conn:
        return jobs.submit(conn, runtime.settings, KIND, request)


def check(conn: Connection, settings: Settings, request: AnalysisRequest) -> list[Metric]:
    """Validate a request without reading its data. Returns the metrics that it covers."""
    names = outline(conn, request)
    for source in (request, request.pilot):
        if source is not None and source.experiment is not None:
            refuse_rounds(experiments.get(conn, source.experiment))
    check_metrics(conn, request, request.metrics or ())
    if request.segment is not None:
        names.require_segment(request.segment)
    arms, options = resolve(request, names.arms, _design(conn, request))
    metrics, clusters = as_metrics(request.metrics or names.metrics), _known_clusters(conn, request)
    if request.pilot is not None:
        _require_other_source(request, request.pilot)
        pilot = outline(conn, request.pilot)
        check_pilot_arms(arms, pilot.arms)
        metrics = as_metrics(request.metrics or common_metrics(names.metrics, pilot.metrics))
        try:
            check_metrics(conn, request.pilot, metrics)
        except Invalid as error:
            raise error.within("the pilot", "pilot") from None
        clusters += _known_clusters(conn, request.pilot)
    check_slopes(len(arms), options.slopes)
    check_size(summary_entries(len(arms), options.slopes.basis(len(arms)).shape[1], len(metrics), 1))
    check_work(settings, clusters, arms, options, len(metrics))
    return metrics


def run_analysis(runtime: Runtime, request: AnalysisRequest, runner: Runner, folder: Path) -> Analysis:
    """The work of a job, with progress from 0 to 1. `folder` is the job's."""
    with runtime.db.read() as conn:
        metrics, design = check(conn, runtime.settings, request), _design(conn, request)
        wanted = request.metric_names or outline(conn, request).metrics
    # A job that resumes finds its log already summed, perhaps before a new metric's first outcome came.
    metrics = runner.map(list, [metrics], until=0)[0]
    asked = request.model_copy(update={"metrics": metrics})
    ready = 0.5 if request.experiment else 0.0
    data = open_source(
        runtime, request, ProgressRange(runner, 0, 0.8 * ready), folder, metrics, request.segment
    )
    pilot, clusters = None, data.table.clusters
    if request.pilot is not None:
        pilot = open_source(
            runtime, request.pilot, ProgressRange(runner, 0.8 * ready, ready), folder, metrics
        )
        data = note_left_out(data, wanted, [metric.name for metric in metrics])
        clusters += pilot.table.clusters
        if not request.pilot.different_clusters:
            require_other_clusters(data.table, pilot.table, ProgressRange(runner, ready, ready), folder)
    arms, options = resolve(asked, data.table.arms, design)
    check_work(runtime.settings, clusters, arms, options, len(metrics or data.table.metrics))
    return analyse_cells(asked, data, ProgressRange(runner, ready, 1), design, pilot)


def _pin_phase(conn: Connection, source: S) -> S:
    """Replace a study's key with that of its current phase, which may end before the job runs.

    The experiment's settle_seconds applies unless the request has its own.
    """
    if source.experiment is None:
        return source
    experiment = experiments.get(conn, source.experiment)
    pinned: dict[str, object] = {"experiment": experiment.key}
    if source.settle_seconds is None and experiment.settle_seconds is not None:
        pinned["settle_seconds"] = experiment.settle_seconds
    return source.model_copy(update=pinned)


def _design(conn: Connection, request: AnalysisRequest) -> Design | None:
    return None if request.design_id is None else designs.get(conn, request.design_id)


def _known_clusters(conn: Connection, source: Source) -> int:
    """A dataset's clusters; 0 for a log, whose job counts them."""
    return 0 if source.dataset_id is None else describe(conn, source).clusters


def _require_other_source(data: Source, pilot: Pilot) -> None:
    if all(getattr(data, name) == getattr(pilot, name) for name in Source.model_fields):
        raise Invalid(
            "The pilot is the data themselves, so it shares every cluster with them. Name a pilot on other "
            "clusters, or read LM, which corrects the data by their own slopes.",
            "pilot",
        )


def check_work(
    settings: Settings, clusters: int, arms: Sequence[str], options: EstimationOptions, metrics: int
) -> None:
    seconds = estimated_seconds(clusters, len(arms), options, metrics)
    if seconds > settings.max_job_seconds:
        raise TooLarge(
            f"This analysis would take about {seconds:,.0f} seconds of work, and the limit is "
            f"{settings.max_job_seconds:,.0f} (MIXWELL_MAX_JOB_SECONDS).",
            "metrics",
            Remedy("Name fewer {}, or give {} on a few groups of arms.", Option("metrics"), Option("slopes")),
        )
