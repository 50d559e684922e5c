"""A study's stored state. Each step changes it under a lock, in one transaction with its experiments."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field
from sqlalchemy import JSON, Column, Connection, ForeignKey, Integer, Row, Table, Text, insert, select, update

from app.analysis.datasets.sources import Source
from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.engine import Database
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs
from app.base.roles import Principal
from app.experiments.positions import Positions
from app.studies.replies import Decision, Event, Stage, Tuned, ValidationPlan
from app.studies.schemas import Estimator, PhaseName, RuleRequest, StudyRequest
from mixwell.errors import Listing, NotFound, Remedy
from mixwell.method.decision.validation import MainRunSummary
from mixwell.method.estimation.slopes import SlopeSpec
from mixwell.method.notice import Notice

TITLES: dict[PhaseName, str] = {"pilot": "pilot", "main": "main run", "validation": "validation"}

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


class PhaseRecord(BaseModel):
    positions: Positions
    design_id: str | None = None
    estimator: Estimator = "dm"
    source: Source | None = None  # set when it starts
    clusters: int | None = None  # set when it closes
    notices: list[Notice] = []  # that its decision will carry


class PendingJob(BaseModel):
    """A job whose result is not yet stored in the study."""

    stage: Literal["tuning", "deciding"]
    caller: Principal


class StudyRecord(BaseModel):
    format: Literal[1] = 1
    request: StudyRequest
    phases: dict[PhaseName, PhaseRecord]
    # A job changes the stage only as it succeeds, so one that fails or is cancelled needs no undoing.
    stage: Literal["draft", "pilot", "tuned", "main", "decided", "validation", "finished"] = "draft"
    job_id: str | None = None
    pending: PendingJob | None = None
    tuning: Tuned | None = None
    slopes: SlopeSpec = Field(default_factory=SlopeSpec)
    rule: RuleRequest | None = None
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
    counted: dict[PhaseName, int] = field(default_factory=dict)  # clusters, as counted before it was locked

    @property
    def stage(self) -> Stage:
        return self.record.pending.stage if self.busy and self.record.pending else self.record.stage

    @property
    def decision(self) -> Decision | None:
        return self.record.decisions.get("validation") or self.record.decisions.get("main")

    @property
    def phase(self) -> PhaseName:
        """The latest phase to have started."""
        started = [name for name in TITLES if self.record.phases[name].source is not None]
        return started[-1] if started else "pilot"

    def planned(self, phase: PhaseName) -> int | None:
        plan = {"pilot": None, "main": self.record.rule, "validation": self.record.validation}[phase]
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


def add_event(conn: Connection, key: str, caller: Principal, action: str, detail: str) -> None:
    who = {"actor": caller.name, "key_id": caller.key_id}
    conn.execute(insert(study_events).values(study=key, at=now(), action=action, detail=detail, **who))


def history(conn: Connection, key: str) -> list[Event]:
    query = select(study_events).where(study_events.c.study == key).order_by(study_events.c.id)
    return [Event.model_validate(row) for row in conn.execute(query)]
