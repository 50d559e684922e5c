"""Saved metrics. Whatever uses one copies its definition, so a later change leaves past work as it was."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

from sqlalchemy import JSON, Column, Connection, Row, Table, delete, func, select
from sqlalchemy.dialects import postgresql, sqlite

from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.paging import Page, Paging, page
from mixwell.data.files.names import quote_value
from mixwell.errors import Conflict, Listing, NotFound, Remedy
from mixwell.method.metric import Metric, as_metrics

MAX_SAVED = 10_000

metrics = Table(
    "metrics",
    metadata,
    Column("name", Opaque, primary_key=True),
    Column("created_at", Instant, nullable=False, index=True),
    Column("updated_at", Instant, nullable=False),
    Column("definition", JSON, nullable=False),
)


class SavedMetric(Metric):
    """A definition that its name now stands for."""

    created_at: datetime
    updated_at: datetime

    def definition(self) -> Metric:
        return Metric.model_validate(self.model_dump(include=set(Metric.model_fields)))


def save(conn: Connection, metric: Metric) -> SavedMetric:
    """Replaces any definition of that name."""
    others = select(func.count()).select_from(metrics).where(metrics.c.name != metric.name)
    if conn.execute(others).scalar_one() >= MAX_SAVED:
        raise Conflict(f"The limit of {MAX_SAVED:,} saved metrics is reached. Delete some.")
    insert = (sqlite if conn.dialect.name == "sqlite" else postgresql).insert(metrics)
    changes = {"updated_at": now(), "definition": metric.to_dict()}
    new = insert.values(name=metric.name, created_at=changes["updated_at"], **changes)
    conn.execute(new.on_conflict_do_update(index_elements=["name"], set_=changes))
    return get(conn, metric.name)


def get(conn: Connection, name: str) -> SavedMetric:
    row = conn.execute(select(metrics).where(metrics.c.name == name)).first()
    if row is None:
        remedy = Remedy("{} lists them.", Listing("metrics"))
        raise NotFound(f"There is no saved metric {quote_value(name)}.", "name", remedy)
    return _saved(row)


def list_metrics(conn: Connection, paging: Paging) -> Page[SavedMetric]:
    return page(conn, select(metrics), metrics.c.name, paging, _saved)


def remove(conn: Connection, name: str) -> None:
    get(conn, name)
    conn.execute(delete(metrics).where(metrics.c.name == name))


def resolve(conn: Connection, asked: Iterable[str | Metric], field: str = "metrics") -> list[Metric]:
    """Each metric once, in order. A name is its saved definition, or else the column or outcome so named."""
    every = list(asked)
    names = [metric for metric in every if isinstance(metric, str)]
    rows = conn.execute(select(metrics).where(metrics.c.name.in_(names))) if names else ()
    saved = {row.name: Metric.model_validate(row.definition) for row in rows}
    return as_metrics((saved.get(m, m) if isinstance(m, str) else m for m in every), field)


def _saved(row: Row[Any]) -> SavedMetric:
    times = {"created_at": row.created_at, "updated_at": row.updated_at}
    return SavedMetric.model_validate(row.definition | times)
