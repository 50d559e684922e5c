"""Alerts. Each is stored, counted and sent to the webhooks once, in one transaction."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

from pydantic import Field
from sqlalchemy import Boolean, Column, Connection, ForeignKey, Integer, Table, Text, select

from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.engine import upsert
from app.base.webhooks.service import emit
from app.experiments.service import Experiment
from mixwell.api.schema import Reply

AlertType = Literal["guardrail.breached", "check.failed"]

alerts = Table(
    "alerts",
    metadata,
    Column("experiment_id", Integer, ForeignKey("experiments.id"), primary_key=True),
    Column("subject", Opaque, primary_key=True),
    Column("type", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("metric", Text),
    Column("arm", Text),
    Column("paused", Boolean, nullable=False),
    Column("created_at", Instant, nullable=False),
)


class Alert(Reply):
    type: AlertType
    subject: str = Field(description="What it is about. An experiment has one alert at most on each subject.")
    message: str
    metric: str | None
    arm: str | None
    paused: bool = Field(description="It paused the experiment.")
    created_at: datetime


def raise_once(
    conn: Connection,
    experiment: Experiment,
    kind: AlertType,
    subject: str,
    message: str,
    metric: str | None = None,
    arm: str | None = None,
    *,
    paused: bool = False,
    details: Mapping[str, Any] | None = None,
) -> bool:
    """Whether the alert is new. `details` go to the webhooks only."""
    about = {"subject": subject, "metric": metric, "arm": arm, "paused": paused}
    row = about | {"experiment_id": experiment.id, "type": kind, "message": message, "created_at": now()}
    insert = upsert(conn, alerts).values(row).on_conflict_do_nothing().returning(alerts.c.subject)
    if conn.execute(insert).first() is None:
        return False
    emit(conn, kind, message, {"experiment": experiment.key, **about, **(details or {})})
    return True


def alerts_of(conn: Connection, experiment_id: int) -> list[Alert]:
    """Oldest first."""
    query = select(alerts).where(alerts.c.experiment_id == experiment_id)
    rows = conn.execute(query.order_by(alerts.c.created_at, alerts.c.subject))
    return [Alert.model_validate(row) for row in rows]
