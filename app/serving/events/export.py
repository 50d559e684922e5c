"""The log as a file, streamed from one moment of the database."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
from sqlalchemy import Connection, Select, select

from app.base.db.engine import Database
from app.experiments import service as experiments
from app.experiments.designs.tables import designs
from app.experiments.tables import experiments as experiments_table
from app.serving.events import store
from app.serving.events.tables import exposures, outcomes, segments
from mixwell.data.files.export import csv_chunks, parquet_chunks
from mixwell.errors import Overloaded

Rows = Sequence[Sequence[Any]]
Export = tuple[pa.Schema, Iterator[Rows]]

_MOST_AT_ONCE = 4  # each holds a database connection for as long as its caller takes to read
_slots = threading.BoundedSemaphore(_MOST_AT_ONCE)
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

    names = store.field_names(conn, experiment.series_id, "segment")

    def shape(batch: Sequence[Any]) -> Rows:
        values = _segments(conn, experiment.series_id, batch[0].cluster_id, batch[-1].cluster_id)
        rows = []
        for source, index, cluster_id, unit_id, served, *rest in batch:
            arm, own = named[source].arms[index], (values.get((cluster_id, name)) for name in names)
            rows.append((cluster_id, unit_id, arm, served or arm, named[source].phase, *rest, *own))
        return rows

    fields = [(name, _TEXT) for name in ("cluster_id", "unit_id", "arm", "served_arm", "phase")]
    fields += [("revision", pa.int32()), ("library_row", pa.int32()), ("exposed_at", _TIME)]
    fields += [(f"segment_{name}", _TEXT) for name in names]
    return pa.schema(fields), map(shape, _batches(conn, query))


def outcome_rows(conn: Connection, key: str) -> Export:
    c = outcomes.c
    query = select(c.cluster_id, c.unit_id, c.metric, c.value, c.received_at).order_by(
        c.cluster_id, c.unit_id, c.metric
    )
    query = query.where(c.series_id == experiments.get(conn, key).series_id)
    fields = [("cluster_id", _TEXT), ("unit_id", _TEXT), ("metric", _TEXT), ("value", pa.float64())]
    return pa.schema([*fields, ("received_at", _TIME)]), _batches(conn, query)


def stream(db: Database, key: str, rows: Callable[[Connection, str], Export], kind: str) -> Generator[bytes]:
    """The first chunk is empty. It comes once the export is sure to start, so errors come before it."""
    if not _slots.acquire(blocking=False):
        raise Overloaded(f"{_MOST_AT_ONCE} exports are under way, which is the limit. Try again shortly.")
    try:
        with db.read() as conn:
            schema, batches = rows(conn, key)
            yield b""
            if kind == "csv":
                yield from csv_chunks(schema.names, chain.from_iterable(batches))
            else:
                columns = (list(zip(*batch, strict=True)) for batch in batches)
                yield from parquet_chunks(schema, (pa.record_batch(c, schema=schema) for c in columns))
    finally:
        _slots.release()


def _segments(conn: Connection, series_id: int, first: str, last: str) -> dict[tuple[str, str], str]:
    query = select(segments).where(
        segments.c.series_id == series_id, segments.c.cluster_id >= first, segments.c.cluster_id <= last
    )
    return {(row.cluster_id, row.name): row.value for row in conn.execute(query)}


def _batches(conn: Connection, query: Select[*tuple[Any, ...]]) -> Iterator[Sequence[Any]]:
    return conn.execute(query.execution_options(yield_per=_BATCH)).partitions()
