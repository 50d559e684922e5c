"""A study's stored state. Each step changes it under a lock, in one transaction with its experiments."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field
from sqlalchemy import (
    JSON,
    Column,
    Connection,
    ForeignKey,
    Integer,
    Row,
    Table,
    Text,
    delete,
    insert,
    select,
    update,
)

from app.analysis.datasets.sources import Source
from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.engine import Database
from app.base.jobs import service as job_service
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs
from app.base.roles import Principal
from app.base.settings import Settings
from app.experiments.positions import Positions
from app.studies.replies import AdaptiveProgress, Decision, Stage, StudyEvent, Tuned, ValidationPlan
from app.studies.schemas import Estimator, PhaseName, StudyRequest, StudyRule
from mixwell.errors import Listing, NotFound, Remedy
from mixwell.method.decision.adaptive.policy import Memory
from mixwell.method.decision.validation import MainRunSummary
from mixwell.method.estimation.slopes import SlopeSpec
from mixwell.method.metric import Metric
from mixwell.method.notice import Notice

TITLES: dict[PhaseName, str] = {
    "pilot": "pilot",
    "main": "main run",
    "validation": "validation",
    "adaptive": "study",
}

studies = Table(
    "studies",
    metadata,
    Column("key", Opaque, primary_key=True),
    Column("series_id", Integer, ForeignKey("series.id"), nullable=False),
    Column("record", JSON, nullable=False),  # see store.StudyRecord, which carries its own format version
    Column("created_at", Instant, nullable=False, index=True),
)

# Rows are only ever added.
study_events = Table(
    "study_events",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("study", Opaque, ForeignKey("studies.key"), nullable=False, index=True),
    Column("at", Instant, nullable=False),
    Column("actor", Text, nullable=False),
    Column("key_id", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("detail", Text, nullable=False),
)

# Each step of an adaptive study's policy, with all that is needed to take it again.
study_steps = Table(
    "study_steps",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("at", Instant, nullable=False),
    Column("memory", JSON, nullable=False),
    Column("evidence", JSON, nullable=False),
    Column("answer", JSON, nullable=False),
)


class PhaseRecord(BaseModel):
    positions: Positions
    design_id: str | None = None
    estimator: Estimator = "dm"
    source: Source | None = None  # set when it starts
    clusters: int | None = None  # set when it closes
    notices: list[Notice] = []  # that its decision will carry


class PendingJob(BaseModel):
    """A job whose result is not yet stored in the study."""

    stage: Literal["tuning", "deciding", "running"]
    caller: Principal


class AdaptiveRecord(BaseModel):
    screened: bool
    planned: list[int]  # each round's clusters
    enrolled: list[int] = []  # in each round, at the last job
    memory: Memory = Field(default_factory=Memory)
    steps: int = 0
    seen: int = 0  # settled clusters at the last step
    due: int  # and those at which the next is due
    plain_test: int | None = None
    limit: int | None = None
    expected: int | None = None  # settled clusters at the end
    progress: AdaptiveProgress | None = None
    notices: list[Notice] = []  # of the last job


class StudyRecord(BaseModel):
    format: Literal[1] = 1
    request: StudyRequest
    phases: dict[PhaseName, PhaseRecord]
    # A job changes the stage only as it succeeds, so one that fails or is cancelled needs no undoing.
    stage: Literal["draft", "pilot", "tuned", "main", "decided", "validation", "running", "finished"] = (
        "draft"
    )
    job_id: str | None = None
    pending: PendingJob | None = None
    tuning: Tuned | None = None
    tuned_metric: Metric | None = None
    adaptive: AdaptiveRecord | None = None
    slopes: SlopeSpec = Field(default_factory=SlopeSpec)
    rule: StudyRule | None = None
    screening: MainRunSummary | None = None
    validation: ValidationPlan | None = None
    decisions: dict[PhaseName, Decision] = {}
    shipped: str | None = None


@dataclass
class StudyState:
    """A study's record, and the state of its pending job."""

    key: str
    series_id: int
    record: StudyRecord
    created_at: datetime
    busy: bool
    failure: str | None  # why the pending job gave no result

    @property
    def stage(self) -> Stage:
        return self.record.pending.stage if self.busy and self.record.pending else self.record.stage

    @property
    def decision(self) -> Decision | None:
        return next((self.record.decisions[n] for n in reversed(TITLES) if n in self.record.decisions), None)

    @property
    def phases(self) -> list[PhaseName]:
        return [name for name in TITLES if name in self.record.phases]

    @property
    def phase(self) -> PhaseName:
        """The latest phase to have started, or else the first."""
        started = [name for name in self.phases if self.record.phases[name].source is not None]
        return started[-1] if started else self.phases[0]

    @property
    def source(self) -> Source:
        source = self.record.phases[self.phase].source
        assert source is not None
        return source

    @property
    def rule(self) -> StudyRule:
        """For steps that cannot be reached without one."""
        assert self.record.rule is not None
        return self.record.rule

    @property
    def rule_fixed(self) -> bool:
        return self.phase != "pilot" and self.record.phases[self.phase].source is not None

    def planned(self, phase: PhaseName) -> int | None:
        plan = {"main": self.record.rule, "validation": self.record.validation}.get(phase)
        return getattr(plan, "clusters", None)


def add(conn: Connection, key: str, series_id: int, record: StudyRecord) -> None:
    fields = {"key": key, "series_id": series_id, "record": record.model_dump(mode="json")}
    conn.execute(insert(studies).values(**fields, created_at=now()))


def load(conn: Connection, key: str, for_update: bool = False) -> StudyState:
    query = select(studies).where(studies.c.key == key)
    row = conn.execute(query.with_for_update(key_share=True) if for_update else query).first()
    if row is None:
        raise NotFound(
            f"There is no study {key[:100]!r}.", None, Remedy("Check the key in {}.", Listing("studies"))
        )
    return from_row(conn, row)


def from_row(conn: Connection, row: Row[Any]) -> StudyState:
    record, busy, failure = StudyRecord.model_validate(row.record), False, None
    if record.pending is not None:
        job = conn.execute(select(jobs.c.state, jobs.c.error).where(jobs.c.id == record.job_id)).first()
        busy = job is not None and job.state in OPEN
        failure = None if busy or job is None else job.error or "It was cancelled."
    return StudyState(row.key, row.series_id, record, row.created_at, busy, failure)


@contextmanager
def lock(db: Database, key: str) -> Iterator[tuple[Connection, StudyState]]:
    """Lock a study, and save its record afterwards unless that raises."""
    with db.write() as conn:
        state = load(conn, key, for_update=True)
        yield conn, state
        saved = state.record.model_dump(mode="json")
        conn.execute(update(studies).where(studies.c.key == key).values(record=saved))


def submit(
    conn: Connection, settings: Settings, state: StudyState, pending: PendingJob, kind: str, job: BaseModel
) -> str:
    """Queue a job for a locked study."""
    job_id = job_service.submit(conn, settings, kind, job).id
    state.record.job_id, state.record.pending = job_id, pending
    return job_id


def remove(conn: Connection, key: str) -> None:
    conn.execute(delete(study_events).where(study_events.c.study == key))
    conn.execute(delete(studies).where(studies.c.key == key))


def add_event(conn: Connection, key: str, caller: Principal, action: str, detail: str) -> None:
    who = {"actor": caller.name, "key_id": caller.key_id}
    conn.execute(insert(study_events).values(study=key, at=now(), action=action, detail=detail, **who))


def history(conn: Connection, key: str) -> list[StudyEvent]:
    query = select(study_events).where(study_events.c.study == key).order_by(study_events.c.id)
    return [StudyEvent.model_validate(row) for row in conn.execute(query)]
