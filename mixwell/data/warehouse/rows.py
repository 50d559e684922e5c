"""A query's unit rows: which column plays which part, and the SQL that reads each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from pyarrow import MonthDayNano

from mixwell.data.files import names
from mixwell.data.files.names import quote_value
from mixwell.data.files.numbers import LARGEST, is_epoch
from mixwell.data.files.table import Column, Kind, Table, check_width
from mixwell.data.presummed import holds_cells
from mixwell.data.roles import MAX_SEGMENT_VALUES
from mixwell.data.warehouse.connection import Session
from mixwell.errors import Invalid
from mixwell.method.metric import EventTotal, Metric, as_metric
from mixwell.method.notice import Notice

_SAMPLE_ROWS = 1_000
_KINDS: dict[type, Kind] = {
    bool: "boolean",
    int: "whole",
    float: "real",
    Decimal: "real",
    str: "text",
    bytes: "text",
}


@dataclass(frozen=True)
class QueryRows:
    """The `UnitRows` of a query. Its columns are renamed c0 onwards, so that no name can clash with ours."""

    session: Session
    select: str
    table: Table  # the columns, to be chosen by name as a file's are
    head: list[tuple[Any, ...]]  # the first rows
    sample: dict[Column, list[Any]]  # some values of each, with no NULL

    @property
    def sql(self) -> str:
        return f"({self.select}) units"

    def number(self, source: str | EventTotal) -> str:
        column = self.table.named(str(source), "metrics")
        if column.kind == "boolean":
            return self.session.number(f"CASE WHEN {column.sql} THEN 1 WHEN NOT {column.sql} THEN 0 END")
        if column.stored_as == "duration":
            return self.session.number(f"EXTRACT(EPOCH FROM {column.sql})")
        if not self.sample[column]:
            return self.session.number("NULL")
        if column.kind not in ("whole", "real"):
            raise Invalid(
                f"Column {quote_value(column.name)} holds no numbers. Cast it in the query.", "metrics"
            )
        return self.session.number(column.sql)

    def text(self, name: str) -> str | None:
        column = self.table.named(name, "metrics")
        is_text = column.kind in ("text", "other") and not column.stored_as
        return self.session.text(column.sql) if is_text else None

    def label(self, column: Column) -> str:
        """SQL for an id or a name. Numbers travel as they are, since databases spell them differently."""
        if column.kind == "boolean":
            return f"CASE WHEN {column.sql} THEN 'true' WHEN NOT {column.sql} THEN 'false' END"
        return column.sql if column.kind in ("whole", "real") else self.session.text(column.sql)

    def literal(self, value: str | float) -> str:
        return self.session.literal(value) if isinstance(value, str) else self.session.number(f"{value:.17e}")

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        rows = self.session.fetch(query)[1]
        if any(isinstance(value, float) and not abs(value) <= LARGEST for row in rows for value in row):
            cause = f"A metric has a value that is no finite number, or past the limit of ±{LARGEST:g}."
            raise Invalid(f"{cause} Make it NULL in the query.", "query")
        return [tuple(v.decode(errors="replace") if isinstance(v, bytes) else v for v in row) for row in rows]

    def is_time(self, column: Column) -> bool:
        return all(isinstance(value, date) for value in self.sample[column])

    def default_metrics(self, taken: Sequence[Column]) -> tuple[list[Metric], dict[str, str], list[Notice]]:
        """Every column of numbers, why each other is no metric, and notices of those that hold numbers."""
        metrics, unusable, notices = [], {}, []
        for column in (column for column in self.table.columns if column not in taken):
            name, values = quote_value(column.name), self.sample[column]
            if column.kind in ("text", "other") and not column.stored_as:
                unusable[column.name] = f"Column {name} holds no numbers."
            elif names.is_id(column.name) or names.is_row_numbers(column.name):
                unusable[column.name] = f"Column {name} is named like an id."
            elif column.kind != "other" and is_epoch(column.name, float(min(values)), float(max(values))):
                unusable[column.name] = (
                    f"Column {name} holds times. It is a metric only if it is named as one."
                )
                notices.append(Notice("times_left_out", unusable[column.name]))
            else:
                metrics.append(as_metric(column.name))
        return metrics, unusable, notices

    def possible_segments(self, clusters: Sequence[Column], taken: Sequence[Column]) -> Iterator[Column]:
        """Columns with few values, and one in each cluster, in the first rows. The sums decide later."""
        places = [self.table.columns.index(column) for column in clusters]
        ids = [repr([row[i] for i in places]) for row in self.head]
        for i, column in enumerate(self.table.columns):
            if column not in taken and column.kind in ("text", "boolean", "whole"):
                pairs = {
                    (id_, row[i]) for id_, row in zip(ids, self.head, strict=True) if row[i] not in (None, "")
                }
                if len(pairs) == len(dict(pairs)) and len(set(self.sample[column])) <= MAX_SEGMENT_VALUES:
                    yield column


def describe_query(session: Session, sql: str) -> QueryRows:
    """Look at the first rows. Drivers agree on the types of values, but not on how they describe columns."""
    sql = re.sub(r""";\s*(--[^\n'"`]*)?$""", "", sql.strip())
    if "\0" in sql or (";" in sql and not session.takes_one_statement):
        raise Invalid("The query holds a semicolon or a NUL. Give one SELECT, with neither.", "query")
    source = f"(\n{sql}\n) source"
    header, rows = session.fetch(f"SELECT * FROM {source} LIMIT {_SAMPLE_ROWS}")
    if not rows:
        raise Invalid("The query gives no rows. Check its filters.", "query")
    check_width(len(header))
    if twice := [name for name in header if header.count(name) > 1]:
        raise Invalid(f"The query has two columns named {quote_value(twice[0])}. Rename one.", "query")
    quoted, sample = [f"source.{session.name(name)}" for name in header], {}
    has_epoch = session.url.get_backend_name() in ("postgresql", "duckdb")
    for i, (name, seen) in enumerate(zip(header, zip(*rows, strict=True), strict=True)):
        values = [value for value in seen if value is not None]
        if not values and len(rows) == _SAMPLE_ROWS:
            later = session.fetch(f"SELECT {quoted[i]} FROM {source} WHERE {quoted[i]} IS NOT NULL LIMIT 1")
            values = [value for (value,) in later[1]]
        kinds = {_KINDS.get(type(value), "other") for value in values}
        kind = "real" if kinds == {"whole", "real"} else kinds.pop() if len(kinds) == 1 else "other"
        is_duration = has_epoch and bool(values) and isinstance(values[0], timedelta | MonthDayNano)
        sample[Column(name, f"c{i}", kind, "duration" if is_duration else None)] = values
    renamed = ", ".join(f"{column} AS c{i}" for i, column in enumerate(quoted))
    table = Table(Path(), tuple(sample), len(sample), len(rows), 1, "row", "query")
    if holds_cells(table):
        raise Invalid(
            "The query gives sums, and must give a row for each unit. Remove its GROUP BY.", "query"
        )
    return QueryRows(session, f"SELECT {renamed} FROM {source}", table, rows, sample)
