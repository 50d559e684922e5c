"""The log as a file, streamed from one moment of the database."""

from collections.abc import Callable, Generator, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
from sqlalchemy import Connection, Select, and_, select

from app.db.engine import Database
from app.designs.tables import designs
from app.events import store
from app.events.tables import exposures, outcomes, segments
from app.experiments import service as experiments
from app.experiments.tables import experiments as experiments_table
from app.files.export import csv_chunks, parquet_chunks

Rows = list[tuple[Any, ...]]
Export = tuple[pa.Schema, Iterator[Rows]]

_BATCH = 5_000
_TIME = pa.timestamp("us", tz="UTC")
_TEXT = pa.string()


def exposure_rows(conn: Connection, key: str) -> Export:
    """A study's key gives all of its phases, and STUDY:PHASE one."""
    experiment = experiments.get(conn, key)
    phases = select(experiments_table.c.id, experiments_table.c.phase, designs.c.arms).join(designs)
    named = {
        row.id: row
        for row in conn.execute(phases.where(experiments_table.c.series_id == experiment.series_id))
    }
    c = exposures.c
    query = select(
        c.experiment_id, c.arm, c.cluster_id, c.unit_id, c.served_arm, c.revision, c.library_row, c.exposed_at
    )
    query = query.where(c.series_id == experiment.series_id).order_by(c.cluster_id, c.unit_id)
    if key != experiment.serving_key:
        query = query.where(c.experiment_id == experiment.id)

    def shape(row: Any) -> tuple[Any, ...]:
        source, arm, cluster_id, unit_id, served, *rest = row
        name = named[source].arms[arm]
        return cluster_id, unit_id, name, served or name, named[source].phase, *rest

    fields = [
        ("cluster_id", _TEXT),
        ("unit_id", _TEXT),
        ("arm", _TEXT),
        ("served_arm", _TEXT),
        ("phase", _TEXT),
    ]
    fields += [("revision", pa.int32()), ("library_row", pa.int32()), ("exposed_at", _TIME)]
    for name in store.field_names(conn, experiment.series_id, "segment"):
        cluster = and_(segments.c.series_id == c.series_id, segments.c.cluster_id == c.cluster_id)
        query = query.add_columns(
            select(segments.c.value).where(cluster, segments.c.name == name).scalar_subquery()
        )
        fields.append((f"segment_{name}", _TEXT))
    return pa.schema(fields), _batches(conn, query, shape)


def outcome_rows(conn: Connection, key: str) -> Export:
    c = outcomes.c
    query = select(c.cluster_id, c.unit_id, c.metric, c.value, c.received_at).order_by(
        c.cluster_id, c.unit_id, c.metric
    )
    query = query.where(c.series_id == experiments.get(conn, key).series_id)
    fields = [("cluster_id", _TEXT), ("unit_id", _TEXT), ("metric", _TEXT), ("value", pa.float64())]
    return pa.schema([*fields, ("received_at", _TIME)]), _batches(conn, query, tuple)


def stream(db: Database, key: str, rows: Callable[[Connection, str], Export], kind: str) -> Generator[bytes]:
    with db.read() as conn:
        schema, batches = rows(conn, key)
        if kind == "csv":
            yield from csv_chunks(schema.names, chain.from_iterable(batches))
        else:
            columns = (list(zip(*batch, strict=True)) for batch in batches)
            yield from parquet_chunks(schema, (pa.record_batch(arrays, schema=schema) for arrays in columns))


def _batches(
    conn: Connection, query: Select[*tuple[Any, ...]], shape: Callable[[Any], tuple[Any, ...]]
) -> Iterator[Rows]:
    for batch in conn.execute(query.execution_options(yield_per=_BATCH)).partitions():
        yield [shape(row) for row in batch]
