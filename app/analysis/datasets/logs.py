"""An experiment's logs as cells. Their own database sums them; DuckDB pivots the sums into columns."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from sqlalchemy import BigInteger, ColumnElement, Connection, Select, and_, func, or_, select, type_coerce

from app.base.db.columns import to_micros
from app.base.db.engine import Database
from app.serving.events.tables import exposures, outcomes, segments
from mixwell.data.builder import NONE, choose_centre
from mixwell.data.files.engine import Engine, connect, files, literal, literals, one_row
from mixwell.data.files.names import quote_value
from mixwell.data.parts import Manifest, write_parts
from mixwell.data.roles import MAX_SEGMENT_VALUES
from mixwell.method.notice import Notice

Query = Select[*tuple[Any, ...]]

_FETCHED_ROWS = 50_000
_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()


@dataclass(frozen=True)
class Log:
    """The clusters of one experiment that were first exposed from `since` up to, but not at, `until`."""

    series_id: int
    experiment_id: int
    arms: tuple[str, ...]
    since: datetime | None = None
    until: datetime | None = None
    first: int | None = None  # only the earliest so many of them

    @property
    def exposed(self) -> ColumnElement[bool]:
        return and_(exposures.c.series_id == self.series_id, exposures.c.experiment_id == self.experiment_id)


@dataclass(frozen=True)
class ReducedLog:
    manifest: Manifest
    mismatches: int
    notices: tuple[Notice, ...]


def count(conn: Connection, log: Log) -> tuple[int, int, int]:
    """Clusters, cells and units. It scans the experiment's exposures."""
    sizes = select(func.count().label("units"), func.count(exposures.c.arm.distinct()).label("cells"))
    sizes = sizes.where(log.exposed).group_by(exposures.c.cluster_id)
    if log.since is not None:
        sizes = sizes.having(func.min(exposures.c.exposed_at) >= log.since)
    if log.until is not None:
        sizes = sizes.having(func.min(exposures.c.exposed_at) < log.until)
    if log.first is not None:
        sizes = sizes.order_by(func.min(exposures.c.exposed_at), exposures.c.cluster_id).limit(log.first)
    each = sizes.subquery()
    totals = conn.execute(select(func.count(), func.sum(each.c.cells), func.sum(each.c.units))).one()
    return totals[0], int(totals[1] or 0), int(totals[2] or 0)


def reduce_log(database: Database, metrics: Sequence[str], folder: Path, memory: int, log: Log) -> ReducedLog:
    """Write the log's parts under `folder`, as it stood at one moment."""
    # A second run of this chunk would see a later log, so each run has a folder of its own.
    own = Path(tempfile.mkdtemp(prefix="log-", dir=folder))
    with tempfile.TemporaryDirectory(dir=own) as scratch, connect(Path(scratch), memory) as db:
        with database.read() as conn:
            _fetch(conn, db, Path(scratch) / "assigned", _assigned(log), [_TEXT, *[_WHOLE] * 5])
            types = [_TEXT, _WHOLE, _TEXT, _WHOLE, *[_REAL] * 3]
            _fetch(conn, db, Path(scratch) / "sums", _sums(log, metrics), types)
            _fetch(conn, db, Path(scratch) / "labels", _labels(log), [_TEXT] * 3)
        _choose_clusters(db, log)
        centres, (values, notices) = _centres(db, metrics), _segment_values(db)
        batches = db.sql(_part_query(centres, values)).to_arrow_reader(_FETCHED_ROWS)
        parts = write_parts((pa.Table.from_batches([batch]) for batch in batches), own, "cells")
        (mismatches,) = one_row(
            db, "SELECT coalesce(sum(mismatches), 0) FROM assigned SEMI JOIN chosen USING (cluster_id)"
        )
        notices += _unmatched(db)
    manifest = Manifest.of(log.arms, centres, values, parts)
    within = tuple(f"{own.name}/{name}" for name in manifest.parts)
    return ReducedLog(manifest.model_copy(update={"parts": within}), mismatches, tuple(notices))


def _assigned(log: Log) -> Query:
    """Every exposed unit counts, whether or not it has an outcome."""
    return (
        select(
            exposures.c.cluster_id,
            exposures.c.arm,
            func.count().label("assigned"),
            func.min(exposures.c.library_row).label("library_row"),
            type_coerce(func.min(exposures.c.exposed_at), BigInteger).label("first_at"),
            func.count(exposures.c.served_arm).label("mismatches"),
        )
        .where(log.exposed)
        .group_by(exposures.c.cluster_id, exposures.c.arm)
    )


def _sums(log: Log, metrics: Sequence[str]) -> Query:
    """Sums of each value less its cell's minimum. An outcome with no exposure gets a null arm."""
    same_unit = and_(*(outcomes.c[key] == exposures.c[key] for key in ("series_id", "cluster_id", "unit_id")))
    cell = (outcomes.c.cluster_id, exposures.c.arm, outcomes.c.metric)
    units = (
        select(*cell, outcomes.c.value, func.min(outcomes.c.value).over(partition_by=cell).label("least"))
        .join_from(outcomes, exposures, same_unit, isouter=True)
        .where(outcomes.c.series_id == log.series_id, outcomes.c.metric.in_(metrics))
        .where(or_(exposures.c.experiment_id == log.experiment_id, exposures.c.experiment_id.is_(None)))
        .subquery()
    )
    keys, above = (units.c.cluster_id, units.c.arm, units.c.metric), units.c.value - units.c.least
    return select(
        *keys,
        func.count().label("n"),
        func.min(units.c.least).label("low"),
        func.sum(above).label("above"),
        func.sum(above * above).label("squares"),
    ).group_by(*keys)


def _labels(log: Log) -> Query:
    return select(segments.c.cluster_id, segments.c.name, segments.c.value).where(
        segments.c.series_id == log.series_id
    )


def _fetch(conn: Connection, db: Engine, path: Path, query: Query, types: Sequence[pa.DataType]) -> None:
    """Stream a query's rows to `path`, and show them to DuckDB under the file's name."""
    result = conn.execute(query.execution_options(yield_per=_FETCHED_ROWS))
    schema = pa.schema(zip(result.keys(), types, strict=True))
    with pq.ParquetWriter(path, schema) as writer:
        for rows in result.partitions():
            writer.write_table(pa.table(list(zip(*rows, strict=True)), schema=schema))
    db.execute(f"CREATE VIEW {path.name} AS FROM read_parquet({files(path)})")


def _choose_clusters(db: Engine, log: Log) -> None:
    """Select by first exposure. Cutting a cluster at a time would give it the wrong arm shares."""
    bounds = [
        f"min(first_at) {sign} {to_micros(time)}"
        for sign, time in ((">=", log.since), ("<", log.until))
        if time
    ]
    having = " AND ".join(bounds) or "true"
    earliest = "" if log.first is None else f"ORDER BY min(first_at), cluster_id LIMIT {log.first}"
    db.execute(
        f"CREATE TABLE chosen AS SELECT cluster_id FROM assigned GROUP BY 1 HAVING {having} {earliest}"
    )


def _centres(db: Engine, metrics: Sequence[str]) -> dict[str, float]:
    found = db.execute(
        "SELECT metric, min(low), max(low + above / n), sum(low * n + above) / sum(n) "
        "FROM sums SEMI JOIN chosen USING (cluster_id) WHERE arm IS NOT NULL GROUP BY metric"
    ).fetchall()
    return dict.fromkeys(metrics, 0.0) | {metric: choose_centre(*spread) for metric, *spread in found}


def _segment_values(db: Engine) -> tuple[dict[str, tuple[str, ...]], list[Notice]]:
    found = db.execute(
        f"SELECT name, min(value, {MAX_SEGMENT_VALUES + 1}) "
        "FROM (SELECT DISTINCT name, value FROM labels SEMI JOIN chosen USING (cluster_id)) "
        "GROUP BY name ORDER BY name"
    ).fetchall()
    kept = {name: tuple(values) for name, values in found if len(values) <= MAX_SEGMENT_VALUES}
    message = "Segment {} has more than the limit of {} values, so effects cannot be split by it."
    left_out = [name for name, _ in found if name not in kept]
    return kept, [
        Notice("segment_left_out", message.format(quote_value(name), MAX_SEGMENT_VALUES)) for name in left_out
    ]


def _part_query(centres: dict[str, float], values: dict[str, tuple[str, ...]]) -> str:
    """The query that gives the columns of a part."""
    measures, codes = ["cluster_id", "arm"], ["cluster_id"]
    columns = ["cluster_id", "arm::SMALLINT AS arm", "assigned", 'library_row AS "row"']
    for i, (metric, centre) in enumerate(centres.items()):
        sums = {
            "n": "n",
            "total": f"above + n * (low - '{centre!r}'::DOUBLE)",
            "m2": "greatest(squares - above * above / n, 0)",
        }
        for name, sql in sums.items():
            measures.append(f"max(CASE WHEN metric = {literal(metric)} THEN {sql} END) AS {name}_{i}")
            columns.append(f"coalesce({name}_{i}, 0) AS {name}_{i}")
    for i, (name, labels) in enumerate(values.items()):
        place = f"list_position([{literals(labels)}], value) - 1"
        codes.append(f"max(CASE WHEN name = {literal(name)} THEN {place} END) AS segment_{i}")
        columns.append(f"coalesce(segment_{i}, {NONE})::SMALLINT AS segment_{i}")
    return (
        f"SELECT {', '.join(columns)} FROM assigned SEMI JOIN chosen USING (cluster_id) "
        f"LEFT JOIN (SELECT {', '.join(measures)} FROM sums GROUP BY 1, 2) USING (cluster_id, arm) "
        f"LEFT JOIN (SELECT {', '.join(codes)} FROM labels GROUP BY cluster_id) USING (cluster_id) "
        "ORDER BY 1, 2"
    )


def _unmatched(db: Engine) -> list[Notice]:
    found = db.execute(
        "SELECT metric, sum(n) FROM sums WHERE arm IS NULL GROUP BY metric ORDER BY metric"
    ).fetchall()
    message = (
        "{:,} of this metric's outcomes are for units with no exposure, and are left out. That is expected "
        "of clusters that were not enrolled; otherwise, check that both logs spell ids alike."
    )
    return [Notice("outcomes_without_exposure", message.format(number), metric) for metric, number in found]
