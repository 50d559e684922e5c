"""The job that computes an experiment's results, and stores them for pollers."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from sqlalchemy import select, update

from app.analysis.analyses.schemas import ANALYSIS
from app.analysis.analyses.service import check_work
from app.analysis.datasets.logs.cells import QUIET, log_cells
from app.analysis.datasets.logs.choice import next_start
from app.analysis.datasets.logs.intake import take_in
from app.analysis.datasets.logs.units import LogColumns
from app.analysis.datasets.sources import (
    Source,
    cell_request,
    has_rounds,
    no_clusters,
    open_warehouse,
    outline,
)
from app.analysis.live import history
from app.analysis.live.results import (
    FORMAT,
    KIND,
    RETRY,
    RefreshRequest,
    ResultSettings,
    lock_row,
    results,
    row_of,
)
from app.analysis.live.sums import SummedLog, digest
from app.base.db.columns import from_micros, now
from app.base.db.engine import Database
from app.base.jobs import service as jobs
from app.base.jobs.driver import JobContext
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs as jobs_table
from app.base.runtime import Runtime
from app.experiments import service as experiments
from app.experiments.service import Experiment
from app.serving.events import store
from mixwell import __version__
from mixwell.api.analysis import AlwaysValidOptions, AnalysisOptions, analyse_cells, resolve
from mixwell.data.files.names import quote_value
from mixwell.data.loaded import LoadedCells
from mixwell.errors import Invalid, MixwellError, Overloaded, TooLarge, Unavailable
from mixwell.method.estimation.options import PLANNED_CLUSTERS
from mixwell.method.estimation.results import Analysis
from mixwell.method.metric import Metric, as_metrics
from mixwell.method.notice import Notice
from mixwell.method.runner import ProgressRange, Runner

ONE_LOOK = Notice(
    "one_look",
    "The plain intervals and p-values are for one look at a planned size. To stop as soon as the results "
    "look good, read the always-valid ones.",
)
_RETRIES_AFTER_STOP = timedelta(days=1)  # of a query that fails


@dataclass(frozen=True)
class Subject:
    """What a refresh is to compute, and the log's version just before it was read."""

    experiment: Experiment
    segment: str | None
    settings: ResultSettings
    version: int
    time: datetime
    metrics: tuple[Metric, ...]
    notices: tuple[Notice, ...]

    @property
    def asked(self) -> AnalysisOptions:
        planned = AlwaysValidOptions(planned_clusters=self.settings.planned_clusters or PLANNED_CLUSTERS)
        return AnalysisOptions(segment=self.segment, always_valid=planned)


@dataclass(frozen=True)
class Finding:
    """An analysis, or the reason that there is none, with the other columns of `results` that it sets."""

    outcome: Analysis | str
    columns: dict[str, Any] = field(default_factory=dict)


def run(job: JobContext) -> dict[str, Any]:
    request = RefreshRequest.model_validate(job.request)
    refresh(job, request, job.runner)
    return {"experiment": request.experiment}


def refresh(job: JobContext, request: RefreshRequest, runner: Runner) -> None:
    """Progress runs from 0 to 1."""
    # In a chunk, so that a job which resumes goes on with the subject that it began with.
    (subject,) = runner.map(partial(read_subject, job.runtime.db), [request], until=0)
    try:
        if subject.settings.source is None:
            _refresh_from_log(job, subject, request.full_pass, runner)
        elif request.ask_warehouse:
            _refresh_from_warehouse(job, subject, subject.settings.source.refresh_seconds, runner)
        else:
            take_in(job.runtime, subject.experiment.series_id, (), runner, job.folder)
    except (Invalid, TooLarge) as error:  # trying again is no use until something changes
        publish(job.runtime.db, subject, Finding(error.message))


def read_subject(db: Database, request: RefreshRequest) -> Subject:
    """A metric whose values have not been logged yet is left out, so that the others have results."""
    time = now()
    with db.read() as conn:
        experiment = experiments.get(conn, request.experiment)
        settings, version = ResultSettings.of(conn, experiment), store.version(conn, experiment.series_id)
        names = outline(conn, Source(experiment=experiment.key))
    wanted = {
        metric.name: metric
        for metric in (*(settings.metrics or as_metrics(names.metrics)), *settings.guarded)
    }
    notices = [ONE_LOOK]
    for metric in list(wanted.values()):
        try:
            names.require_logged(metric)
        except Invalid as error:
            del wanted[metric.name]
            notices.append(
                Notice("not_logged", f"{quote_value(metric.name)} has no results yet. {error.message}")
            )
    return Subject(
        experiment, request.segment, settings, version, time, tuple(wanted.values()), tuple(notices)
    )


def _refresh_from_warehouse(job: JobContext, subject: Subject, seconds: float, runner: Runner) -> None:
    """If the query fails, the last analysis stays, with the reason beside it."""
    runtime, experiment, settle = job.runtime, subject.experiment, subject.settings.settle_seconds
    source = Source(experiment=experiment.key, settle_seconds=settle)
    try:
        data = open_warehouse(
            runtime, source, ProgressRange(runner, 0, 0.7), job.folder, subject.metrics, job_id=job.id
        )
        analysis = analyse_cells(subject.asked, data, ProgressRange(runner, 0.7, 1))
    except Unavailable:
        raise
    except MixwellError as error:
        failed: dict[str, Any] = {
            "unavailable": error.message,
            "expires_at": now() + timedelta(seconds=seconds),
        }
        failed |= {"version": subject.version, "format": FORMAT, "settings": subject.settings.digest}
        if experiment.stopped_at is not None and now() > experiment.stopped_at + _RETRIES_AFTER_STOP:
            failed["expires_at"] = None
        with runtime.db.write() as conn:
            lock_row(conn, experiment.id, None)
            conn.execute(update(results).where(row_of(experiment.id, None)).values(failed))
        return
    final = experiment.stopped_at and subject.time > experiment.stopped_at + timedelta(seconds=settle or 0)
    publish(
        runtime.db,
        subject,
        Finding(analysis, {} if final else {"expires_at": now() + timedelta(seconds=seconds)}),
    )


def _refresh_from_log(job: JobContext, subject: Subject, full_pass: bool, runner: Runner) -> None:
    runtime, experiment, settle = job.runtime, subject.experiment, subject.settings.settle_seconds
    columns = LogColumns(subject.metrics, subject.segment)
    mirror, _ = take_in(
        runtime, experiment.series_id, columns.events, ProgressRange(runner, 0, 0.5), job.folder
    )
    if has_rounds(experiment):
        raise Invalid("The study has its results.")
    source = Source(experiment=experiment.key, settle_seconds=settle)
    choice = source.choice(experiment.id, subject.time)
    known: dict[str, Any] = {"clusters": sum(part.sums.clusters for part in mirror.parts_of(experiment.id))}
    if settle and (start := runner.map(partial(next_start, mirror), [choice], until=0.5)[0]) is not None:
        known["expires_at"] = from_micros(start) + timedelta(seconds=settle)

    request, design = cell_request(runtime, experiment, columns, job.folder)
    options = replace(resolve(subject.asked, request.arms)[1], library=design.library)
    folder = (
        runtime.settings.data_dir / "cache" / "sums" / digest([str(experiment.id), subject.segment or ""])
    )
    about = [
        __version__,
        str(experiment.created_at),
        repr(subject.metrics),
        repr((options.planned_clusters, settle)),
    ]
    log = SummedLog(folder, digest(about), request, options, mirror, choice, subject.time)
    if not full_pass and (updated := log.update(ProgressRange(runner, 0.5, 0.6))):
        known |= {"full_pass_at": updated.full_pass_at, "renew_at": updated.next_full_pass}
        publish(runtime.db, subject, Finding(updated.analysis, known))
        if updated.next_full_pass is not None and updated.next_full_pass <= now():
            _queue_full_pass(runtime, subject)
        return

    cells = log_cells(request, mirror, choice, ProgressRange(runner, 0.6, 0.75))
    if cells is None:
        log.forget()
        publish(
            runtime.db, subject, Finding(no_clusters(source, exposed=known["clusters"] > 0).message, known)
        )
        return
    check_work(runtime.settings, cells.table.clusters, request.arms, options, len(subject.metrics))
    data = LoadedCells(cells.table, design.library, design.id, tuple(cells.notices), cells.mismatches)
    analysis = analyse_cells(subject.asked, data, ProgressRange(runner, 0.75, 0.9))
    publish(runtime.db, subject, Finding(analysis, known))
    log.keep(analysis, cells.layout, ProgressRange(runner, 0.9, 1))
    if full_pass:  # refreshes have gone on meanwhile, and the next can start from this pass
        with runtime.db.write() as conn:
            conn.execute(update(results).where(row_of(experiment.id, subject.segment)).values(renew_at=now()))


def _queue_full_pass(runtime: Runtime, subject: Subject) -> None:
    """Unless one is under way, or has just failed. Either way, look again after a while."""
    experiment, job = subject.experiment, jobs_table.c
    request = RefreshRequest(experiment=experiment.key, segment=subject.segment, full_pass=True)
    with runtime.db.write() as conn:
        job_id = lock_row(conn, experiment.id, subject.segment).full_pass_job_id
        busy = job.state.in_(OPEN) | ((job.state != "succeeded") & (job.finished_at > now() - RETRY))
        if conn.scalar(select(job.id).where(job.id == job_id, busy)) is None:
            with suppress(Overloaded):
                job_id = jobs.submit(conn, runtime.settings, KIND, request).id
        change = update(results).where(row_of(experiment.id, subject.segment))
        conn.execute(change.values(full_pass_job_id=job_id, renew_at=now() + RETRY))


def publish(db: Database, subject: Subject, finding: Finding) -> None:
    """Store what was found, unless a refresh that began later has stored its own."""
    experiment, analysis = subject.experiment, finding.outcome
    row: dict[str, Any] = dict.fromkeys(("analysis", "unavailable", "clusters", "expires_at", "renew_at"))
    row |= {"version": subject.version, "format": FORMAT, "settings": subject.settings.digest}
    row |= {"computed_at": subject.time, "full_pass_at": subject.time} | finding.columns
    if isinstance(analysis, str):
        row["unavailable"] = analysis
    else:
        notices = [*subject.notices, *analysis.notices]
        row["analysis"] = ANALYSIS.dump_json(replace(analysis, notices=notices)).decode()
        if any(notice.code.startswith("unfinished_") for notice in notices):  # which pass with time
            row["renew_at"] = row["renew_at"] or subject.time + QUIET
    with db.write() as conn:
        before = lock_row(conn, experiment.id, subject.segment)
        if (before.version, before.computed_at or subject.time) > (subject.version, subject.time):
            return
        unchanged = (before.version, before.settings) == (subject.version, subject.settings.digest)
        if unchanged and before.computed_at and before.full_pass_at is None:
            # Release 0.1.0 analysed this same log, and an upgrade is no news about the experiment.
            row["computed_at"] = row["full_pass_at"] = before.computed_at
        conn.execute(update(results).where(row_of(experiment.id, subject.segment)).values(row))
        if subject.segment is None and isinstance(analysis, Analysis):
            history.add_point(conn, experiment.id, history.HistoryPoint.of(subject.time, analysis))
        elif row["clusters"] == 0:
            history.clear(conn, experiment.id)
