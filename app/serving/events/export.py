"""The log as a file, streamed from one moment of the database."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
from sqlalchemy import Connection, Select, Table, select

from app.base.db.engine import Database
from app.experiments import service as experiments
from app.experiments.designs.tables import designs
from app.experiments.tables import experiments as experiments_table
from app.serving.events import store
from app.serving.events.tables import covariates, events, exposures, outcomes, segments
from mixwell.data.files.export import csv_chunks, parquet_chunks
from mixwell.errors import Overloaded

Rows = Sequence[Sequence[Any]]
Export = tuple[pa.Schema, Iterator[Rows]]

_MOST_AT_ONCE = 4  # each holds a database connection for as long as its caller takes to read
_slots = threading.BoundedSemaphore(_MOST_AT_ONCE)
_BATCH = 5_000
_TIME = pa.timestamp("us", tz="UTC")
_TEXT = pa.string()
_LABELS: dict[Table, store.Kind] = {segments: "segment", covariates: "covariate"}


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
        c.experiment_id,
        c.arm,
        c.cluster_id,
        c.unit_id,
        c.served_arm,
        c.revision,
        c.library_row,
        c.exposed_at,
        c.started_at,
        c.round,
    )
    query = query.where(c.series_id == experiment.series_id).order_by(c.cluster_id, c.unit_id)
    if key != experiment.serving_key:
        query = query.where(c.experiment_id == experiment.id)

    labels = [
        (table, name)
        for table, kind in _LABELS.items()
        for name in store.field_names(conn, experiment.series_id, kind)
    ]
    # Columns that would be empty in most logs are left out of those.
    times = conn.scalar(query.where(c.started_at.is_not(None)).limit(1)) is not None
    rounds = conn.scalar(query.where(c.round.is_not(None)).limit(1)) is not None

    def shape(batch: Sequence[Any]) -> Rows:
        values = _labels(conn, experiment.series_id, batch[0].cluster_id, batch[-1].cluster_id)
        rows = []
        for source, index, cluster_id, unit_id, served, *rest, started_at, round_ in batch:
            arm, own = named[source].arms[index], [values.get((*label, cluster_id)) for label in labels]
            own += [started_at] * times + [round_ or 0] * rounds
            rows.append((cluster_id, unit_id, arm, served or arm, named[source].phase, *rest, *own))
        return rows

    fields = [(name, _TEXT) for name in ("cluster_id", "unit_id", "arm", "served_arm", "phase")]
    fields += [("revision", pa.int32()), ("library_row", pa.int32()), ("exposed_at", _TIME)]
    fields += [(f"{_LABELS[table]}_{name}", _TEXT) for table, name in labels]
    fields += [("started_at", _TIME)] * times + [("study_round", pa.int32())] * rounds
    return pa.schema(fields), map(shape, _batches(conn, query))


def outcome_rows(conn: Connection, key: str) -> Export:
    c = outcomes.c
    query = select(c.cluster_id, c.unit_id, c.metric, c.value, c.received_at).order_by(
        c.cluster_id, c.unit_id, c.metric
    )
    query = query.where(c.series_id == experiments.get(conn, key).series_id)
    fields = [("cluster_id", _TEXT), ("unit_id", _TEXT), ("metric", _TEXT), ("value", pa.float64())]
    return pa.schema([*fields, ("received_at", _TIME)]), _batches(conn, query)


def event_rows(conn: Connection, key: str | None) -> Export:
    """Every event, or those of the clusters that one experiment or study exposed."""
    c = events.c
    query = select(c.id, c.name, c.cluster_id, c.unit_id, c.value, c.at).order_by(c.cluster_id, c.id)
    if key is not None:
        experiment = experiments.get(conn, key)
        exposed = select(exposures.c.cluster_id).where(exposures.c.series_id == experiment.series_id)
        if key != experiment.serving_key:
            exposed = exposed.where(exposures.c.experiment_id == experiment.id)
        query = query.where(c.cluster_id.in_(exposed))
    fields = [(name, _TEXT) for name in ("id", "name", "cluster_id", "unit_id")]
    return pa.schema([*fields, ("value", pa.float64()), ("at", _TIME)]), _batches(conn, query)


def stream(db: Database, rows: Callable[[Connection], Export], kind: str) -> Generator[bytes]:
    """The first chunk is empty. It comes once the export is sure to start, so errors come before it."""
    if not _slots.acquire(blocking=False):
        raise Overloaded(f"{_MOST_AT_ONCE} exports are under way, which is the limit. Try again shortly.")
    try:
        with db.read() as conn:
            schema, batches = rows(conn)
            yield b""
            if kind == "csv":
                yield from csv_chunks(schema.names, chain.from_iterable(batches))
            else:
                columns = (list(zip(*batch, strict=True)) for batch in batches)
                yield from parquet_chunks(schema, (pa.record_batch(c, schema=schema) for c in columns))
    finally:
        _slots.release()


def _labels(conn: Connection, series_id: int, first: str, last: str) -> dict[tuple[Table, str, str], str]:
    """By table, name and cluster. A covariate's column may mix numbers and text, so numbers become text."""
    found = {}
    for table in _LABELS:
        c = table.c
        query = select(table).where(c.series_id == series_id, c.cluster_id >= first, c.cluster_id <= last)
        for _, cluster_id, name, *values in conn.execute(query):
            found[table, name, cluster_id] = str(values[-1] or values[0])
    return found


def _batches(conn: Connection, query: Select[*tuple[Any, ...]]) -> Iterator[Sequence[Any]]:
    return conn.execute(query.execution_options(yield_per=_BATCH)).partitions()
