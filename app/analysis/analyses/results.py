"""An experiment's latest analysis, for pollers. A poll reads a few rows, and at most queues a job."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    ForeignKey,
    Integer,
    Row,
    Table,
    Text,
    and_,
    delete,
    or_,
    select,
    update,
)

from app.analysis.analyses.schemas import AnalysisRequest, Results
from app.analysis.datasets.sources import Source, outline
from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.engine import Database, upsert
from app.base.jobs import service as jobs
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs as jobs_table
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.service import Experiment
from app.serving.events import store
from mixwell.errors import Overloaded, Unavailable
from mixwell.method.estimation.results import Analysis
from mixwell.method.notice import Notice

KIND = "refresh"
FORMAT = 1  # an analysis stored in another format is computed again
ANALYSIS = TypeAdapter(Analysis)
ONE_LOOK = Notice(
    "one_look",
    "These intervals and p-values are for one look at a planned size. Stopping as soon as they look good "
    "makes false findings far more likely than they say.",
)
_RETRY = timedelta(minutes=1)
_KEEP_JOBS = timedelta(hours=1)

# An experiment's latest analysis, and the refresh that was last asked for. Versions are its log's.
results = Table(
    "results",
    metadata,
    Column("experiment_id", Integer, ForeignKey("experiments.id"), primary_key=True),
    Column("segment", Opaque, primary_key=True),  # empty for none
    Column("version", BigInteger, nullable=False),
    Column("format", Integer, nullable=False),
    Column("computed_at", Instant),
    Column("analysis", Text),  # JSON
    Column("unavailable", Text),
    Column("job_id", Opaque),
)


@dataclass(frozen=True)
class LogVersion:
    """A log's version just before it was read, and the time then."""

    experiment_id: int
    version: int
    time: datetime


@dataclass(frozen=True)
class _ResultState:
    experiment: Experiment
    version: int  # the log's
    row: Row[Any] | None  # of `results`, with its job's state, error and finished_at

    @property
    def stale(self) -> bool:
        return self.version > (self.row.version if self.row and self.row.format == FORMAT else 0)

    def due(self, settings: Settings) -> bool:
        if not self.stale or self.row is None or self.row.state is None:
            return self.stale
        pause = timedelta(seconds=settings.results_refresh_seconds)
        pause = pause if self.row.state == "succeeded" else max(pause, _RETRY)
        return self.row.state not in OPEN and bool(now() >= self.row.finished_at + pause)


def latest(runtime: Runtime, key: str, segment: str | None = None) -> Results:
    """What is stored now. If the log has changed since, one refresh is queued, however many ask."""
    with runtime.db.read() as conn:
        experiment = experiments.get(conn, key)
        if segment is not None:
            outline(conn, Source(experiment=experiment.key)).require_segment(segment)
        state = _read_state(conn, experiment, segment)
    if not state.due(runtime.settings):
        return _reply(state)
    try:
        with runtime.db.write() as conn:
            state = _schedule(conn, runtime.settings, experiment, segment)
    except (Overloaded, Unavailable) as error:
        return _reply(state, f"No refresh could be queued. {error.message}")
    return _reply(state)


def current_version(db: Database, key: str) -> LogVersion:
    with db.read() as conn:
        time, experiment = now(), experiments.get(conn, key)
        return LogVersion(experiment.id, store.version(conn, experiment.series_id), time)


def publish(db: Database, at: LogVersion, segment: str | None, outcome: Analysis | str) -> None:
    """Store an analysis, or the reason that there can be none, unless one of a later log is there."""
    analysis, reason = None, outcome if isinstance(outcome, str) else None
    if isinstance(outcome, Analysis):
        analysis = ANALYSIS.dump_json(replace(outcome, notices=[ONE_LOOK, *outcome.notices])).decode()
    newer = or_(results.c.version < at.version, results.c.format != FORMAT)
    with db.write() as conn:
        _ensure_row(conn, at.experiment_id, segment)
        change = update(results).where(_result_row(at.experiment_id, segment), newer)
        conn.execute(
            change.values(
                version=at.version, format=FORMAT, computed_at=at.time, analysis=analysis, unavailable=reason
            )
        )


def _result_row(experiment_id: int, segment: str | None) -> ColumnElement[bool]:
    return and_(results.c.experiment_id == experiment_id, results.c.segment == (segment or ""))


def _ensure_row(conn: Connection, experiment_id: int, segment: str | None) -> None:
    row = {"experiment_id": experiment_id, "segment": segment or "", "version": 0, "format": FORMAT}
    conn.execute(upsert(conn, results).on_conflict_do_nothing(), row)


def _read_state(conn: Connection, experiment: Experiment, segment: str | None) -> _ResultState:
    job = jobs_table.c
    query = select(results, job.state, job.error, job.finished_at).outerjoin(
        jobs_table, job.id == results.c.job_id
    )
    row = conn.execute(query.where(_result_row(experiment.id, segment))).first()
    return _ResultState(experiment, store.version(conn, experiment.series_id), row)


def _schedule(
    conn: Connection, settings: Settings, experiment: Experiment, segment: str | None
) -> _ResultState:
    """Queue one refresh. The row's lock makes every other poller find that job instead of adding one."""
    _ensure_row(conn, experiment.id, segment)
    conn.execute(select(results.c.version).where(_result_row(experiment.id, segment)).with_for_update())
    if not (state := _read_state(conn, experiment, segment)).due(settings):
        return state
    job = jobs.submit(conn, settings, KIND, AnalysisRequest(experiment=experiment.key, segment=segment))
    conn.execute(update(results).where(_result_row(experiment.id, segment)).values(job_id=job.id))
    # A dashboard left open would otherwise add jobs without end.
    conn.execute(
        delete(jobs_table).where(jobs_table.c.kind == KIND, jobs_table.c.finished_at < now() - _KEEP_JOBS)
    )
    return _read_state(conn, experiment, segment)


def _reply(state: _ResultState, reason: str | None = None) -> Results:
    row, analysis, time = state.row, None, None
    if row is not None and row.analysis is not None and row.format == FORMAT:
        analysis, time = ANALYSIS.validate_json(row.analysis), row.computed_at
    if reason is None and state.stale and row is not None and row.state in ("failed", "cancelled"):
        reason = (
            f"The last refresh did not finish, and will be tried again. {row.error or 'It was cancelled.'}"
        )
    if reason is None and analysis is None:
        waiting = "The analysis is being computed. Ask again shortly."
        reason = waiting if state.stale else (row and row.unavailable) or "Nothing has been logged yet."
    return Results(
        experiment=state.experiment.key,
        analysis=analysis,
        computed_at=time,
        age_seconds=None if time is None else max(0.0, (now() - time).total_seconds()),
        stale=state.stale,
        # A refresh publishes just before its job ends; naming it then would change the ETag once more.
        job_id=row.job_id if state.stale and row is not None and row.state in OPEN else None,
        unavailable=reason,
    )
