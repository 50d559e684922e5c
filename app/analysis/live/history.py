"""An experiment's effects over time: a point for each refresh, thinned so that they stay evenly spread."""

from datetime import datetime

from pydantic import Field
from sqlalchemy import Column, Connection, ForeignKey, Integer, Table, Text, delete, insert, select

from app.analysis.datasets.sources import refuse_rounds
from app.base.db.columns import Instant, metadata
from app.experiments import service as experiments
from mixwell.api.schema import Reply
from mixwell.method.estimation.results import Analysis

MAX_POINTS = 200
MAX_EFFECTS = 200  # in a point; the first metrics' are kept

result_history = Table(
    "result_history",
    metadata,
    Column("experiment_id", Integer, ForeignKey("experiments.id"), primary_key=True),
    Column("at", Instant, primary_key=True),
    Column("point", Text, nullable=False),  # JSON
)


class PastEffect(Reply):
    """DM's."""

    metric: str
    arm: str
    estimate: float | None
    se: float | None
    always_valid: tuple[float, float] | None = Field(description="The interval.")


class HistoryPoint(Reply):
    at: datetime
    clusters: int = Field(description="Settled.")
    units: int
    effects: list[PastEffect]

    @classmethod
    def of(cls, at: datetime, analysis: Analysis) -> "HistoryPoint":
        effects = [
            PastEffect(
                metric=name,
                arm=effect.arm,
                estimate=effect.estimate,
                se=effect.se,
                always_valid=effect.always_valid.interval if effect.always_valid else None,
            )
            for name, metric in analysis.metrics.items()
            for effect in metric.effects
            if effect.estimator == "dm"
        ]
        return cls(at=at, clusters=analysis.clusters, units=analysis.units, effects=effects[:MAX_EFFECTS])


class ResultHistory(Reply):
    experiment: str
    points: list[HistoryPoint] = Field(description="Oldest first. Each is as it was computed at the time.")


def history(conn: Connection, key: str) -> ResultHistory:
    experiment, c = experiments.get(conn, key), result_history.c
    refuse_rounds(experiment)
    points = conn.scalars(select(c.point).where(c.experiment_id == experiment.id).order_by(c.at))
    return ResultHistory(
        experiment=experiment.key, points=list(map(HistoryPoint.model_validate_json, points))
    )


def add_point(conn: Connection, experiment_id: int, point: HistoryPoint) -> None:
    """Add it if it is the latest and differs from the last. The caller holds the lock of the results."""
    c, ours = result_history.c, result_history.c.experiment_id == experiment_id
    if (text := conn.scalar(select(c.point).where(ours).order_by(c.at.desc()).limit(1))) is not None:
        last = HistoryPoint.model_validate_json(text)
        if last.at >= point.at or last.model_copy(update={"at": point.at}) == point:
            return
    conn.execute(
        insert(result_history).values(experiment_id=experiment_id, at=point.at, point=point.model_dump_json())
    )
    if len(times := conn.scalars(select(c.at).where(ours).order_by(c.at)).all()) > MAX_POINTS:
        crowded = min(range(1, len(times) - 1), key=lambda i: times[i + 1] - times[i - 1])
        conn.execute(delete(result_history).where(ours, c.at == times[crowded]))


def clear(conn: Connection, experiment_id: int) -> None:
    conn.execute(delete(result_history).where(result_history.c.experiment_id == experiment_id))
