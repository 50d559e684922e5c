"""Outcomes and events from files.

Outcomes have a row for each unit or, as in an export, for each unit and metric. Events have a row each.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from app.base.db.columns import to_micros
from app.serving.events.schemas import MAX_METRICS, SentTimes
from mixwell.api.schema import to_time
from mixwell.data.files.engine import Engine, files, literal, literals, one_row
from mixwell.data.files.ids import check_ids, id_sql
from mixwell.data.files.names import advise, choose, fold, listed, matches, quote_value
from mixwell.data.files.numbers import find_numbers
from mixwell.data.files.options import FileLimits, UnitOptions
from mixwell.data.files.reader import querying, read_table
from mixwell.data.files.rosters import unit_columns
from mixwell.data.files.table import Column, Table, guessed_column
from mixwell.errors import Invalid, Option, Remedy, quote_private
from mixwell.method.limits import MAX_ID_BYTES
from mixwell.method.notice import Notice

ROWS_PER_COMMIT = 50_000  # on SQLite, assignment waits for each commit

# What an export of exposures has besides ids. Outcomes are often typed in beside them.
_NOT_OUTCOMES = {"arm", "servedarm", "phase", "revision", "probability", "libraryrow"}
_NOT_OUTCOMES |= {"exposedat", "receivedat", "startedat", "studyround"}
_EVENT_COLUMNS = {
    "id": ("event_id", "id", "insert_id", "message_id", "uuid"),
    "name": ("event_name", "event", "event_type", "name"),
    "value": ("value", "event_value"),
    "at": ("at", "event_time", "event_timestamp", "occurred_at", "timestamp", "time", "ts"),
}


class OutcomeOptions(UnitOptions):
    metric: list[str] = Field(
        default=[], description="A column of outcomes. By default, every numeric column."
    )


class EventOptions(UnitOptions):
    id: str | None = Field(default=None, description="The column of the events' ids, if unusually named.")
    name: str | None = Field(default=None, description="The column of their names, if unusually named.")
    value: str | None = Field(default=None, description="The column of their values, if unusually named.")
    at: str | None = Field(default=None, description="The column of their times, if unusually named.")


@dataclass(frozen=True)
class CheckedFile:
    """A file that has been checked whole. It is valid while the folder that it was read into exists."""

    path: Path
    rows: int
    notices: tuple[Notice, ...]

    def batches(self) -> Iterator[list[Any]]:
        """Rows to store, none of them a repeat, in the order of their table's key."""
        with pq.ParquetFile(self.path) as file:
            for batch in file.iter_batches(ROWS_PER_COMMIT):
                yield list(zip(*(column.to_pylist() for column in batch.columns), strict=True))


def read_outcomes(
    path: Path, options: OutcomeOptions, folder: Path, limits: FileLimits, known: Sequence[str] = ()
) -> CheckedFile:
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
    return CheckedFile(target, rows, (*table.notices, *notices, *repeat_notices(given - kept)))


def repeat_notices(replaced: int) -> list[Notice]:
    message = (
        f"{replaced:,} of the values are for a unit and metric that come again. The last stands. To count or "
        "add up what happens several times, send it as events, to POST /v1/events."
    )
    return [Notice("repeated_units", message)] if replaced else []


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
    exported = [
        c
        for c in table.columns
        if fold(c.name) in _NOT_OUTCOMES or c.name.startswith(("segment_", "covariate_"))
    ]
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


def read_events(path: Path, options: EventOptions, folder: Path, limits: FileLimits) -> CheckedFile:
    named = {role: getattr(options, role) for role in _EVENT_COLUMNS}
    table = read_table(path, options, folder, limits, (options.cluster, options.unit, *named.values()))
    own = Path(tempfile.mkdtemp(dir=folder))
    columns, notices = _event_columns(table, options)
    with querying(table, folder, limits) as db:
        sql = {"unit": "NULL::VARCHAR", "value": "NULL::DOUBLE", "at": "NULL::VARCHAR"}
        for role in ("cluster", "id", "name"):
            notices += check_ids(db, table, columns[role], "cluster" if role == "cluster" else "event")
            sql[role] = id_sql(table, columns[role])
        if unit := columns.get("unit"):
            sql["unit"] = _optional_ids(db, table, unit, notices)
        if value := columns.get("value"):
            numbers = find_numbers(db, table, [value.name], (), allow_empty=True)
            sql["value"], notices = numbers.usable[0].sql, notices + numbers.notices
        if time := columns.get("at"):
            sql["at"] = f"nullif(trim({time.text}), '')"
        chosen = ", ".join(
            f'{sql[role]} AS "{role}"' for role in ("cluster", "id", "name", "unit", "value", "at")
        )
        db.execute(f"CREATE VIEW given AS SELECT {chosen}, line FROM {table.sql()}")
        notices += _read_times(db, table, time, own / "times.parquet")
        first = (
            "SELECT cluster, id, name, unit, value, micros FROM given JOIN times "
            'ON given."at" IS NOT DISTINCT FROM times.written '
            "QUALIFY row_number() OVER (PARTITION BY id ORDER BY line) = 1 ORDER BY 1, 2"
        )
        (kept,) = one_row(db, f"COPY ({first}) TO {literal(own / 'events.parquet')} (FORMAT parquet)")
        different = "SELECT count(*) FROM (SELECT DISTINCT * EXCLUDE (line) FROM given)"
        rows, distinct = one_row(db, f"SELECT count(*), ({different}) FROM given")
    notices += shared_id_notices(distinct - kept)
    return CheckedFile(own / "events.parquet", rows, (*table.notices, *notices))


def shared_id_notices(dropped: int) -> list[Notice]:
    message = (
        f"{dropped:,} of the events have the id of an earlier one in this batch, yet differ from it. They "
        "were ignored. Give each event an id of its own."
    )
    return [Notice("shared_event_ids", message)] if dropped else []


def _event_columns(table: Table, options: EventOptions) -> tuple[dict[str, Column], list[Notice]]:
    """The column of each role that the file has."""
    given = {role: name for role in ("cluster", "unit", *_EVENT_COLUMNS) if (name := getattr(options, role))}
    columns, notices = {role: table.named(name, role) for role, name in given.items()}, []
    for role, usual in _EVENT_COLUMNS.items():
        free = [column for column in table.columns if column not in columns.values()]
        found = [column for name in usual for column in free if fold(column.name) == fold(name)]
        if role not in columns and found:
            columns[role] = table.named(found[0].name, role)
        if role not in columns and role in ("id", "name"):
            cause = f"No column has a usual name for the event's {role}, such as {usual[0]}."
            raise Invalid(cause, role, choose(role, [column.name for column in free if column.name]))
    for role in ("cluster", "unit"):
        taken = [column for other, column in columns.items() if other != role]
        if role == "cluster" or role in given or table.usual(role, taken):
            columns[role] = table.pick(role, given.get(role), taken)
            notices += [] if role in given else guessed_column(role, columns[role])
    if unread := [column.name for column in table.columns if column.name and column not in columns.values()]:
        message = (
            f"These columns were not stored: {listed(unread)}. The options unit, value and at name more."
        )
        notices.append(Notice("columns_not_stored", message))
    return columns, notices


def _optional_ids(db: Engine, table: Table, column: Column, notices: list[Notice]) -> str:
    """SQL for unit ids, which are blank for an event of the whole cluster."""
    blank = f"coalesce(trim({column.text}), '') = ''"
    filler = "'none'" if column.kind == "text" else "0"
    filled = replace(column, sql=f"(CASE WHEN {blank} THEN {filler} ELSE {column.sql} END)")
    notices += check_ids(db, table, filled, "unit")
    return f"CASE WHEN NOT ({blank}) THEN {id_sql(table, column)} END"


def _read_times(db: Engine, table: Table, column: Column | None, path: Path) -> list[Notice]:
    """Make the view `times`, of each time as written and in microseconds, by the same rules as for JSON."""
    times, schema = SentTimes("at"), pa.schema({"written": pa.string(), "micros": pa.int64()})
    found = db.sql('SELECT "at", min(line), count(*) FROM given GROUP BY 1 ORDER BY 2')
    with pq.ParquetWriter(path, schema) as writer:
        for batch in found.to_arrow_reader(ROWS_PER_COMMIT):
            micros = []
            for text, line, count in zip(*(values.to_pylist() for values in batch.columns), strict=True):
                try:
                    micros.append(to_micros(times.read(text and to_time(text), count) or times.arrival))
                except ValueError as error:
                    assert column is not None
                    cause = f"On {table.where(line, column)}, {quote_private(text)} {error}."
                    raise Invalid(cause, "at", advise("Mend it, or set {}.", skip_lines=line)) from None
            writer.write_table(pa.table([batch[0].cast(pa.string()), micros], schema=schema))
    db.execute(f"CREATE VIEW times AS FROM read_parquet({files(path)})")
    return times.notices("events")
