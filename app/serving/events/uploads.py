"""Outcomes from a file: a row for each unit, or, as in an export, a row for each unit and metric."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq
from pydantic import Field

from app.serving.events.schemas import MAX_METRICS
from app.serving.events.store import Outcome
from mixwell.data.files.engine import Engine, literal, literals, one_row
from mixwell.data.files.ids import check_ids, id_sql
from mixwell.data.files.names import fold, listed, matches, quote_value
from mixwell.data.files.numbers import find_numbers
from mixwell.data.files.options import FileLimits, UnitOptions
from mixwell.data.files.reader import querying, read_table
from mixwell.data.files.rosters import unit_columns
from mixwell.data.files.table import Column, Table
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.limits import MAX_ID_BYTES
from mixwell.method.notice import Notice

BATCH = 20_000

# What an export of exposures has besides ids. Outcomes are often typed in beside them.
_NOT_OUTCOMES = {"arm", "servedarm", "phase", "revision", "probability", "libraryrow"}
_NOT_OUTCOMES |= {"exposedat", "receivedat"}


class OutcomeOptions(UnitOptions):
    metric: list[str] = Field(
        default=[], description="A column of outcomes. By default, every numeric column."
    )


@dataclass(frozen=True)
class OutcomeFile:
    """A file that has been checked whole. It is valid while the folder that it was read into exists."""

    path: Path
    rows: int
    notices: tuple[Notice, ...]

    def batches(self) -> Iterator[list[Outcome]]:
        """The last value of each unit and metric, in the order of the log's key."""
        with pq.ParquetFile(self.path) as file:
            for batch in file.iter_batches(BATCH):
                yield list(zip(*(column.to_pylist() for column in batch.columns), strict=True))


def read_outcomes(
    path: Path, options: OutcomeOptions, folder: Path, limits: FileLimits, known: Sequence[str] = ()
) -> OutcomeFile:
    """`known` are the log's metrics so far, which a heading in another case or with spaces still means."""
    table = read_table(path, options, folder, limits, (options.cluster, options.unit, *options.metric))
    target = Path(tempfile.mkdtemp(dir=folder)) / "outcomes.parquet"
    with querying(table, folder, limits) as db:
        cluster, unit, notices = unit_columns(db, table, options)
        ids = f"{id_sql(table, cluster)} AS cluster_id, {id_sql(table, unit)} AS unit_id, line"
        is_long = {"metric", "value"} <= {fold(column.name) for column in table.columns}
        if is_long and not options.metric:
            values = _long_columns(db, table, notices)
        else:
            values = _wide_columns(db, table, options, [cluster, unit], known, notices)
        db.execute(
            f"CREATE VIEW given AS FROM (SELECT {ids}, {values} FROM {table.sql()}) WHERE value IS NOT NULL"
        )
        last = "SELECT cluster_id, unit_id, metric, arg_max(value, line) AS value FROM given GROUP BY ALL"
        (kept,) = one_row(db, f"COPY ({last} ORDER BY ALL) TO {literal(target)} (FORMAT parquet)")
        given, rows = one_row(db, f"SELECT (SELECT count(*) FROM given), count(*) FROM {table.sql()}")
    if given > kept:
        message = (
            f"{given - kept:,} of the values are for a unit and metric that come again. The last stands."
        )
        notices.append(Notice("repeated_units", message))
    return OutcomeFile(target, rows, (*table.notices, *notices))


def _long_columns(db: Engine, table: Table, notices: list[Notice]) -> str:
    names = table.named("metric", "metric")
    notices += check_ids(db, table, names, "metric")
    _check_count(one_row(db, f"SELECT count(DISTINCT {id_sql(table, names)}) FROM {table.sql()}")[0])
    numbers = find_numbers(db, table, ["value"], ())
    notices += numbers.notices
    return f"{id_sql(table, names)} AS metric, {numbers.usable[0].sql} AS value"


def _wide_columns(
    db: Engine,
    table: Table,
    options: OutcomeOptions,
    ids: list[Column],
    known: Sequence[str],
    notices: list[Notice],
) -> str:
    exported = [c for c in table.columns if fold(c.name) in _NOT_OUTCOMES or c.name.startswith("segment_")]
    others = [] if options.metric else exported
    numbers = find_numbers(db, table, options.metric, [*ids, *others])
    if numbers.doubts:  # a batch is stored whole or not at all
        doubt = numbers.doubts[0]
        own = doubt.remedy or Remedy("")
        advice = f"{own.template} To store only other columns, name them in the option {{}}.".lstrip()
        raise Invalid(doubt.cause, doubt.field, Remedy(advice, *own.parts, Option("metric")))
    notices += numbers.notices
    if not numbers.usable:
        columns = listed(column.name for column in table.columns)
        raise Invalid(f"No column holds an outcome as numbers, of {columns}. Add one.", "metric")
    _check_count(len(numbers.usable))
    remarked = {notice.metric for notice in numbers.notices}
    if unread := [*(c.name for c in others), *(name for name in numbers.unusable if name not in remarked)]:
        notices.append(Notice("columns_not_stored", f"These columns hold no outcomes: {listed(unread)}."))
    names = _metric_names(
        [number.name for number in numbers.usable], () if options.metric else known, notices
    )
    values = ", ".join(number.sql for number in numbers.usable)
    return f"unnest([{literals(names)}]) AS metric, unnest([{values}]) AS value"


def _metric_names(headings: list[str], known: Sequence[str], notices: list[Notice]) -> list[str]:
    names: list[str] = []
    for heading in headings:
        if len(heading.encode()) > MAX_ID_BYTES or "\0" in heading:
            cause = f"Column {quote_value(heading)} has a NUL or over {MAX_ID_BYTES} bytes in its name."
            raise Invalid(f"{cause} Rename it.", "metric")
        found = [known[i] for i in matches(heading, known)]
        if len(found) == 1 and found[0] not in (*headings, *names):
            message = f"Column {quote_value(heading)} was stored as the log's {quote_value(found[0])}."
            notices.append(
                Notice("metric", f"{message} Name it in the option metric to keep it apart.", found[0])
            )
            heading = found[0]
        names.append(heading)
    return names


def _check_count(metrics: int) -> None:
    if metrics > MAX_METRICS:
        raise Invalid(
            f"The file has {metrics:,} metrics, past the limit of {MAX_METRICS}. Send fewer.", "metric"
        )
