"""The columns that metric definitions read: from a user's table, or as an upload kept them."""

import secrets
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import BaseModel

from mixwell.data.definitions import MAX_LEVELS, LocalRows
from mixwell.data.files.engine import Engine, files, literal, literals
from mixwell.data.files.ids import Labels, read_labels
from mixwell.data.files.names import is_row_numbers, listed, matches, quote_value
from mixwell.data.files.numbers import Number, Numbers, find_numbers
from mixwell.data.files.table import Column, Table
from mixwell.data.frames import column_batches
from mixwell.errors import Invalid
from mixwell.method.metric import EventTotal, Metric
from mixwell.method.notice import Notice

KEPT_FILE = "columns.parquet"

_VALUES_PER_GROUP = 4_000_000


@dataclass
class UnitColumns:
    """A table's columns of numbers and of text, by their names in it."""

    numbers: dict[str, Number] = field(default_factory=dict)
    texts: dict[str, Labels] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)  # why each other column is no metric
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of(cls, found: Numbers) -> "UnitColumns":
        return cls({number.name: number for number in found.usable}, {}, found.unusable, found.notices)

    @property
    def names(self) -> "ColumnNames":
        return ColumnNames(numbers=tuple(self.numbers), texts=tuple(self.texts))

    @property
    def selected(self) -> list[str]:
        """SQL that gives them under the names that `ColumnNames` expects."""
        numbers = [f"{number.sql} AS number_{k}" for k, number in enumerate(self.numbers.values())]
        return numbers + [
            f"([{literals(labels.values)}])[{labels.index_sql(labels.values)} + 1] AS text_{k}"
            for k, labels in enumerate(self.texts.values())
        ]


class ColumnNames(BaseModel, frozen=True):
    """The user's names for the columns number_k and text_k."""

    numbers: tuple[str, ...]
    texts: tuple[str, ...]

    def find(self, name: str) -> str | None:
        found = matches(name, self.numbers + self.texts)
        if len(found) != 1:
            return None
        return (
            f"number_{found[0]}" if found[0] < len(self.numbers) else f"text_{found[0] - len(self.numbers)}"
        )

    def has_number(self, name: str) -> bool:
        return (self.find(name) or "").startswith("number")

    def rows(self, db: Engine, sql: str, metrics: Sequence[Metric]) -> LocalRows:
        """The subquery `sql`, which has these columns, as the rows for `metrics`."""
        exact = {name: f"number_{k}" for k, name in enumerate(self.numbers)}
        places = {name: exact.get(name) or self.find(name) or "" for name in columns_of(metrics)}
        texts = {name: place for name, place in places.items() if place.startswith("text")}
        return LocalRows(db, sql, dict(places.items()), texts)


def columns_of(metrics: Iterable[Metric], *, covariates: bool = True) -> list[str]:
    """The names of the columns that the metrics read."""
    names: dict[str, None] = {}
    for metric in metrics:
        for source in metric.sources + (metric.covariates if covariates else ()):
            if isinstance(source, EventTotal):
                raise Invalid(
                    f"The metric {quote_value(metric.name)} counts events, which only a log has. "
                    "For a table, total each unit's events in a column, and name that column.",
                    "metrics",
                )
            names[source] = None
    return list(names)


def read_columns(
    db: Engine, table: Table, metrics: Sequence[Metric], taken: Sequence[Column], ids: Sequence[Column]
) -> UnitColumns:
    """The columns that the metrics read. `taken` can be no outcome, and `ids` no covariate either."""
    outcomes = dict.fromkeys(table.named(name, "metric") for name in columns_of(metrics, covariates=False))
    covariates = dict.fromkeys(
        table.named(name, "metrics") for metric in metrics for name in metric.covariates
    )
    if refused := [column for column in covariates if column in ids]:
        raise Invalid(
            f"Column {quote_value(refused[0].name)} holds ids or arms, so it is no covariate.", "metrics"
        )
    words = [c for c in covariates if c not in outcomes and (c in taken or _is_words(db, table, c))]
    numeric = [column.name for column in outcomes | covariates if column not in words]
    found = UnitColumns.of(find_numbers(db, table, numeric, taken)) if numeric else UnitColumns()
    for column in words:
        if (labels := read_labels(db, table, column, MAX_LEVELS, strict=False)) is None:
            raise Invalid(
                f"The covariate {quote_value(column.name)} is text with no values, or with more than the "
                f"limit of {MAX_LEVELS}. Group them into fewer, or leave it out.",
                "metrics",
            )
        found.texts[column.name] = labels
    return found


def _is_words(db: Engine, table: Table, column: Column) -> bool:
    """Whether a column holds words, dates or ids, and not numbers or numbers with a fault."""
    try:
        found = find_numbers(db, replace(table, columns=(column,)), (), ())
    except Invalid:
        return False
    return not found.usable and not any(notice.metric for notice in found.notices)


class KeptColumns(ColumnNames, frozen=True):
    """What an upload keeps for each unit, besides its cluster, its arm and its segments."""

    notices: tuple[Notice, ...] = ()  # about those that are not among its metrics
    unusable: dict[str, str] = {}

    def require(self, metric: Metric, option: str) -> None:
        outcomes = columns_of([metric], covariates=False)
        for name in columns_of([metric]):
            if self.has_number(name) if name in outcomes else self.find(name):
                continue
            reasons = list(self.unusable.values())
            why = "".join(f" {reasons[i]}" for i in matches(name, list(self.unusable))[:1])
            if name in outcomes:
                kind, choices = "column of numbers", self.numbers
            else:
                kind, choices = (
                    f"column of numbers, or of up to {MAX_LEVELS} texts,",
                    self.numbers + self.texts,
                )
            raise Invalid(
                f"The metric {quote_value(metric.name)} needs {quote_value(name)}, and the dataset kept no "
                f"{kind} of that name.{why} Name one of {listed(choices, 30)}, or make a new upload.",
                option,
            )


def columns_to_keep(
    db: Engine, table: Table, metrics: UnitColumns, taken: Sequence[Column], ids: Sequence[Column]
) -> UnitColumns:
    """The `metrics`, all other numbers, and text with few values. Its notices are of the other numbers."""
    every = UnitColumns(unusable=metrics.unusable, notices=metrics.notices)
    seen = {*metrics.numbers, *metrics.unusable, *(column.name for column in taken)}
    if any(column.name not in seen for column in table.columns):  # as when the metrics were named
        with suppress(Invalid):
            every = UnitColumns.of(find_numbers(db, table, (), taken))
    kept = UnitColumns(metrics.numbers | every.numbers)
    kept.unusable = {name: why for name, why in every.unusable.items() if name not in kept.numbers}
    kept.notices = [n for n in every.notices if n.metric in kept.numbers and n.metric not in metrics.numbers]
    passed = {*kept.numbers, *(notice.metric for notice in every.notices), *(column.name for column in ids)}
    named = Counter(column.name for column in table.columns)
    others = [
        c for c in table.columns if c.name not in passed and named[c.name] == 1 and not is_row_numbers(c.name)
    ]
    for narrow, batch in column_batches(db, table, others):
        found = (read_labels(db, narrow, column, MAX_LEVELS, strict=False) for column in batch)
        kept.texts |= {labels.column.name: labels for labels in found if labels}
    return kept


def write_kept(db: Engine, selected: Sequence[str], table: Table, folder: Path) -> None:
    """The file is renamed into place, since a chunk of a job may run twice."""
    draft, rows = folder / f"{secrets.token_hex(4)}.draft", max(2048, _VALUES_PER_GROUP // len(selected))
    db.execute(
        f"COPY (SELECT {', '.join(selected)} FROM {table.sql()}) TO {literal(draft)} "
        f"(FORMAT parquet, ROW_GROUP_SIZE {min(rows, 250_000)})"
    )
    draft.replace(folder / KEPT_FILE)


@dataclass(frozen=True)
class KeptTable(Table):
    """The file that `write_kept` made."""

    def sql(self, start: int = 0, stop: int | None = None) -> str:
        span = "" if stop is None else f" WHERE file_row_number >= {start} AND file_row_number < {stop}"
        return f"(FROM read_parquet({files(self.path)}){span})"
