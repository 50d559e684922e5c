"""An experiment's latest analysis. A poll reads a few rows, and at most queues a job."""

import hashlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from pydantic import BaseModel, Field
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
    func,
    select,
    update,
)

from app.analysis.analyses.schemas import ANALYSIS
from app.analysis.datasets.sources import Source, definitions, outline, refuse_rounds
from app.analysis.guardrails.alerts import Alert, alerts_of
from app.analysis.guardrails.rules import GuardrailStatus, statuses
from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.engine import upsert
from app.base.jobs import service as jobs
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs as jobs_table
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.schemas import WarehouseSource
from app.experiments.service import Experiment
from app.experiments.tables import overridden
from app.serving.events import store
from mixwell.api.schema import Reply
from mixwell.errors import Invalid, Overloaded, Unavailable
from mixwell.method.estimation.results import Analysis
from mixwell.method.metric import Metric

KIND = "refresh"
FORMAT = 1  # an analysis stored in another format is computed again
RETRY = timedelta(minutes=1)
_KEEP_JOBS = timedelta(hours=1)

# An experiment's latest analysis, and the refresh that was last asked for.
results = Table(
    "results",
    metadata,
    Column("experiment_id", Integer, ForeignKey("experiments.id"), primary_key=True),
    Column("segment", Opaque, primary_key=True),  # empty for none
    Column("version", BigInteger, nullable=False),  # of the log
    Column("format", Integer, nullable=False),
    Column("computed_at", Instant),
    Column("analysis", Text),  # JSON
    Column("unavailable", Text),  # beside an analysis, why that one could not be renewed
    Column("job_id", Opaque),
    Column("settings", Text),  # the digest of the ResultSettings that it followed
    Column("clusters", BigInteger),  # exposed, whether or not they had settled
    Column("expires_at", Instant),  # when it turns stale by itself: a cluster settles, or a query is due
    Column("renew_at", Instant),  # when to refresh it although it is not stale
    Column("full_pass_at", Instant),
    Column("full_pass_job_id", Opaque),
)


class Results(Reply):
    """An experiment's latest analysis, of its settled clusters."""

    experiment: str
    analysis: Analysis | None
    computed_at: datetime | None = Field(description="The analysis has every event logged before this time.")
    age_seconds: float | None
    stale: bool = Field(description="Since then the log or the metrics changed, or more clusters settled.")
    job_id: str | None = Field(description="The refresh that is under way.")
    unavailable: str | None = Field(description="Why there is no analysis, or why it cannot be refreshed.")
    full_pass_at: datetime | None = Field(
        description="The time of LM, quantiles and diagnostics. On a large log it may be before computed_at."
    )
    clusters: int = Field(description="Exposed by computed_at, settled or not.")
    settled_clusters: int
    planned_clusters: int | None
    guardrails: list[GuardrailStatus]
    alerts: list[Alert]


class RefreshRequest(BaseModel):
    experiment: str
    segment: str | None = None
    full_pass: bool = False  # beside the ordinary refreshes, which go on meanwhile
    ask_warehouse: bool = True  # else an experiment with a source only has its log taken in


class ResultSettings(BaseModel, frozen=True):
    """Everything but the log that an experiment's results depend on."""

    metrics: tuple[Metric, ...] = ()  # none means every outcome
    guarded: tuple[Metric, ...] = ()
    planned_clusters: int | None = None
    settle_seconds: float | None = None
    source: WarehouseSource | None = None
    overridden: int = 0

    @classmethod
    def of(cls, conn: Connection, experiment: Experiment) -> "ResultSettings":
        left_out = select(func.count()).where(overridden.c.series_id == experiment.series_id)
        return cls(
            metrics=tuple(definitions(conn, experiment, experiment.metrics)),
            guarded=tuple(definitions(conn, experiment, [each.metric for each in experiment.guardrails])),
            planned_clusters=experiment.planned_clusters,
            settle_seconds=experiment.settle_seconds,
            source=experiment.source,
            overridden=conn.execute(left_out).scalar_one(),
        )

    @property
    def digest(self) -> str | None:
        """None for the defaults, which results stored before there were settings also followed."""
        text = self.model_dump_json(exclude_defaults=True)
        return None if text == "{}" else hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True)
class _ResultState:
    experiment: Experiment
    version: int  # the log's
    settings: str | None
    row: Row[Any] | None  # of `results`, with its job's state, error and finished_at

    @property
    def outdated(self) -> bool:
        row = self.row
        if not (self.experiment.started_at if self.experiment.source else self.version or row):
            return False
        if row is None or row.format != FORMAT or row.settings != self.settings:
            return True
        logged = self.experiment.source is None and self.version > row.version
        return bool(logged or (row.expires_at is not None and row.expires_at <= now()))

    def due(self, settings: Settings, forced: bool = False) -> bool:
        row = self.row
        wanted = forced or self.outdated or (row is not None and row.renew_at and row.renew_at <= now())
        if not wanted or row is None or row.state is None:
            return bool(wanted)
        pause = timedelta(seconds=settings.results_refresh_seconds)
        pause = pause if row.state == "succeeded" else max(pause, RETRY)
        return row.state not in OPEN and bool(now() >= row.finished_at + pause)


def latest(runtime: Runtime, key: str, segment: str | None = None) -> Results:
    """What is stored now. If it is stale, one refresh is queued, however many ask."""
    with runtime.db.read() as conn:
        experiment = experiments.get(conn, key)
        refuse_rounds(experiment)
        if segment is not None and experiment.source is not None:
            raise Invalid(
                "Results from a warehouse have no segments. Make a dataset of the query.", "segment"
            )
        if segment is not None:
            outline(conn, Source(experiment=experiment.key)).require_segment(segment)
        state, alerts = _read_state(conn, experiment, segment), alerts_of(conn, experiment.id)
    try:
        return _reply(_refresh_if_due(runtime, state, segment), alerts)
    except (Overloaded, Unavailable) as error:
        return _reply(state, alerts, f"No refresh could be queued. {error.message}")


def stored(conn: Connection, key: str) -> Results:
    """The same for the whole experiment, with no refresh queued."""
    experiment = experiments.get(conn, key)
    return _reply(_read_state(conn, experiment, None), alerts_of(conn, experiment.id))


def keep_fresh(runtime: Runtime, key: str, forced: bool) -> bool:
    """Queue a refresh if one is due, or `forced` and the last has ended. Returns whether it did."""
    with runtime.db.read() as conn:
        state = _read_state(conn, experiments.get(conn, key), None)
    return _refresh_if_due(runtime, state, None, forced) is not state


def lock_row(conn: Connection, experiment_id: int, segment: str | None) -> Row[Any]:
    """The row, made if need be. Its lock makes other pollers find a queued job instead of adding one."""
    row = {"experiment_id": experiment_id, "segment": segment or "", "version": 0, "format": 0}
    conn.execute(upsert(conn, results).on_conflict_do_nothing(), row)
    wanted = (column for column in results.c if column is not results.c.analysis)
    return conn.execute(select(*wanted).where(row_of(experiment_id, segment)).with_for_update()).one()


def row_of(experiment_id: int, segment: str | None) -> ColumnElement[bool]:
    return and_(results.c.experiment_id == experiment_id, results.c.segment == (segment or ""))


def _read_state(conn: Connection, experiment: Experiment, segment: str | None) -> _ResultState:
    job = jobs_table.c
    query = select(results, job.state, job.error, job.finished_at).outerjoin(
        jobs_table, job.id == results.c.job_id
    )
    row = conn.execute(query.where(row_of(experiment.id, segment))).first()
    digest = ResultSettings.of(conn, experiment).digest
    return _ResultState(experiment, store.version(conn, experiment.series_id), digest, row)


def _refresh_if_due(
    runtime: Runtime, state: _ResultState, segment: str | None, forced: bool = False
) -> _ResultState:
    experiment = state.experiment
    if not state.due(runtime.settings, forced):
        return state
    with runtime.db.write() as conn:
        lock_row(conn, experiment.id, segment)
        if not (state := _read_state(conn, experiment, segment)).due(runtime.settings, forced):
            return state
        request = RefreshRequest(experiment=experiment.key, segment=segment, ask_warehouse=state.outdated)
        job = jobs.submit(conn, runtime.settings, KIND, request)
        conn.execute(update(results).where(row_of(experiment.id, segment)).values(job_id=job.id))
        # Refreshes would otherwise add jobs without end.
        conn.execute(
            delete(jobs_table).where(jobs_table.c.kind == KIND, jobs_table.c.finished_at < now() - _KEEP_JOBS)
        )
        return _read_state(conn, experiment, segment)


def _reply(state: _ResultState, alerts: list[Alert], reason: str | None = None) -> Results:
    row, experiment, stale = state.row, state.experiment, state.outdated
    analysis = time = None
    if row is not None and row.analysis is not None and row.format == FORMAT:
        analysis, time = ANALYSIS.validate_json(row.analysis), row.computed_at
        reason, stale = reason or row.unavailable, stale or row.unavailable is not None
    if reason is None and stale and row is not None and row.state in ("failed", "cancelled"):
        reason = (
            f"The last refresh did not finish, and will be tried again. {row.error or 'It was cancelled.'}"
        )
    if reason is None and analysis is None:
        waiting = "The analysis is being computed. Ask again shortly."
        reason = waiting if stale else (row and row.unavailable) or "Nothing has been logged yet."
    settled = analysis.clusters if analysis else 0
    return Results(
        experiment=experiment.key,
        analysis=analysis,
        computed_at=time,
        age_seconds=None if time is None else max(0.0, (now() - time).total_seconds()),
        stale=stale,
        # A refresh publishes just before its job ends; naming it then would change the ETag once more.
        job_id=row.job_id if stale and row is not None and row.state in OPEN else None,
        unavailable=reason,
        full_pass_at=(row.full_pass_at or time) if row and time else None,
        clusters=(row and row.clusters) or settled,
        settled_clusters=settled,
        planned_clusters=experiment.planned_clusters,
        guardrails=statuses(experiment.guardrails, analysis, experiment.planned_clusters),
        alerts=alerts,
    )
