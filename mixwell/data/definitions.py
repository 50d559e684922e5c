"""Metric definitions as SQL on unit rows. Files, frames, logs and warehouses all go through it.

`survey_metrics` finds each definition's constants. `unit_columns` then gives the columns that `build_cells`
sums here, and `sum_columns` the same sums for a database to take. The SQL is standard, for any dialect.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from mixwell.data.builder import choose_centre, product_name, total_name
from mixwell.data.files import engine
from mixwell.data.files.names import quote_value
from mixwell.errors import Invalid
from mixwell.method.metric import EventTotal, Metric, QuantileCap
from mixwell.method.notice import Notice

MAX_LEVELS = 256  # of a metric's text covariates together

_METRICS_PER_QUERY = 25


class UnitRows(Protocol):
    """A table with a row for each assigned unit."""

    @property
    def sql(self) -> str:
        """What follows FROM."""

    def number(self, source: str | EventTotal) -> str:
        """SQL for a double, or NULL where the unit has no value. Raises Invalid for an unknown source."""

    def text(self, name: str) -> str | None:
        """SQL for a covariate of text, or None if it is a number."""

    def literal(self, value: str | float) -> str: ...

    def fetch(self, query: str) -> list[tuple[Any, ...]]: ...


@dataclass(frozen=True)
class LocalRows:
    """Unit rows in DuckDB, with the SQL for every source and covariate that will be asked for."""

    db: engine.Engine
    sql: str
    numbers: Mapping[str | EventTotal, str]
    texts: Mapping[str, str]

    def number(self, source: str | EventTotal) -> str:
        return self.numbers[source]

    def text(self, name: str) -> str | None:
        return self.texts.get(name)

    def literal(self, value: str | float) -> str:
        return engine.literal(value) if isinstance(value, str) else f"'{value!r}'::DOUBLE"

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        return self.db.execute(query).fetchall()


class Level(BaseModel, frozen=True):
    """One value of a text covariate."""

    covariate: str
    value: str | float
    share: float  # which stands in where the covariate is missing


class MetricLayout(BaseModel, frozen=True):
    """A definition, with the constants that rows gave it. They can be used on later rows too."""

    metric: Metric
    centre: float
    low: float = 0.0
    high: float = 0.0
    cap: float | None = None
    capped: int = 0  # units above the cap
    over_centre: float = 0.0
    numbers: dict[str, tuple[float, float]] = {}  # each numeric covariate's centre and mean
    levels: tuple[Level, ...] = ()  # each text covariate's, the commonest first

    @property
    def variables(self) -> int:
        """How many have their products summed: the outcome, any denominator, and the numeric covariates."""
        return 1 + (self.metric.over is not None) + len(self.numbers)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.variables), 2))


def survey_metrics(rows: UnitRows, metrics: Sequence[Metric]) -> list[MetricLayout]:
    """One scan for a batch of metrics, two more for each cap by quantile, and one for each text covariate."""
    layouts = []
    for start in range(0, len(metrics), _METRICS_PER_QUERY):
        batch = [(metric, _find_cap(rows, metric)) for metric in metrics[start : start + _METRICS_PER_QUERY]]
        wanted = [sql for metric, cap in batch for sql in _survey_sql(rows, metric, cap)]
        found = iter(rows.fetch(f"SELECT {', '.join(wanted)} FROM {rows.sql}")[0])
        layouts += [_layout(rows, metric, cap, found) for metric, cap in batch]
    return layouts


def _outcomes(rows: UnitRows, metric: Metric, cap: float | None = None) -> list[str]:
    """SQL for the outcome and any denominator. Both are NULL for a unit that does not count."""
    values = [rows.literal(1.0) if metric.of is None else rows.number(metric.of)]
    values += [] if metric.over is None else [rows.number(metric.over)]
    if metric.missing == "zero":
        values = [f"COALESCE({value}, {rows.literal(0.0)})" for value in values]
    elif metric.over is not None:
        values = [_where_seen(other, value) for value, other in zip(values, values[::-1], strict=True)]
    if cap is not None:
        values[0] = (
            f"CASE WHEN {values[0]} > {rows.literal(cap)} THEN {rows.literal(cap)} ELSE {values[0]} END"
        )
    return values


def _where_seen(outcome: str, value: str) -> str:
    return f"CASE WHEN ({outcome}) IS NOT NULL THEN {value} END"


def _find_cap(rows: UnitRows, metric: Metric) -> float | None:
    if not isinstance(metric.cap, QuantileCap):
        return metric.cap
    value = _outcomes(rows, metric)[0]
    non_zero = f"FROM {rows.sql} WHERE {value} <> 0"
    if not (count := int(rows.fetch(f"SELECT COUNT(*) {non_zero}")[0][0])):
        return None
    above = count - math.ceil(Fraction(str(metric.cap.quantile)) * count)  # exact: 0.07 * 100 is not 7
    query = f"SELECT {value} AS unit_value {non_zero} ORDER BY unit_value DESC LIMIT 1 OFFSET {above}"
    return next((float(cap) for (cap,) in rows.fetch(query)), None)


def _text_sql(rows: UnitRows, metric: Metric, name: str) -> str | None:
    return rows.text(name) or (rows.number(name) if name in metric.as_text else None)


def _numeric_covariates(rows: UnitRows, metric: Metric) -> list[str]:
    return [name for name in metric.covariates if _text_sql(rows, metric, name) is None]


def _survey_sql(rows: UnitRows, metric: Metric, cap: float | None) -> list[str]:
    values = _outcomes(rows, metric, cap)
    values += [_where_seen(values[0], rows.number(name)) for name in _numeric_covariates(rows, metric)]
    wanted = [f"{summary}({value})" for value in values for summary in ("MIN", "MAX", "AVG")]
    if cap is not None:
        wanted.append(f"COUNT(CASE WHEN {_outcomes(rows, metric)[0]} > {rows.literal(cap)} THEN 1 END)")
    return wanted


def _layout(rows: UnitRows, metric: Metric, cap: float | None, found: Iterator[Any]) -> MetricLayout:
    """Takes the results of `_survey_sql` from `found`."""

    def spread() -> tuple[float, float, float]:
        return float(next(found) or 0), float(next(found) or 0), float(next(found) or 0)

    low, high, mean = spread()
    over_centre = 0.0 if metric.over is None else choose_centre(*spread())
    numbers = {name: spread() for name in _numeric_covariates(rows, metric)}
    return MetricLayout(
        metric=metric,
        centre=choose_centre(low, high, mean),
        low=low,
        high=high,
        cap=cap,
        capped=0 if cap is None else int(next(found)),
        over_centre=over_centre,
        numbers={
            name: (choose_centre(*seen), min(max(seen[2], seen[0]), seen[1]))
            for name, seen in numbers.items()
        },
        levels=_levels(rows, metric),
    )


def _levels(rows: UnitRows, metric: Metric) -> tuple[Level, ...]:
    levels: list[Level] = []
    for name in metric.covariates:
        if (sql := _text_sql(rows, metric, name)) is None:
            continue
        values = f"(SELECT {_where_seen(_outcomes(rows, metric)[0], sql)} AS label FROM {rows.sql}) labels"
        counts = rows.fetch(
            f"SELECT label, COUNT(*) FROM {values} WHERE label IS NOT NULL GROUP BY label "
            f"LIMIT {MAX_LEVELS + 1}"
        )
        counts.sort(key=lambda found: (-found[1], found[0]))
        units = sum(int(count) for _, count in counts)
        levels += [Level(covariate=name, value=v, share=int(count) / units) for v, count in counts]
        if len(levels) > MAX_LEVELS:
            raise Invalid(
                f"The covariate {quote_value(name)} has too many values: a metric's text covariates "
                f"may have {MAX_LEVELS} together. Group them into fewer, or leave it out.",
                "metrics",
            )
    return tuple(levels)


def layout_notices(layouts: Sequence[MetricLayout]) -> list[Notice]:
    message = "The cap lowered the value of {:,} of the units. Effects are on the capped values."
    return [
        Notice("capped", message.format(each.capped), each.metric.name) for each in layouts if each.capped
    ]


def _variables(rows: UnitRows, layout: MetricLayout) -> list[str]:
    """SQL for the outcome, any denominator and the numeric covariates, each less its centre."""
    outcomes = _outcomes(rows, layout.metric, layout.cap)
    values = list(zip(outcomes, (layout.centre, layout.over_centre), strict=False))
    for name, (centre, mean) in layout.numbers.items():
        values.append(
            (_where_seen(outcomes[0], f"COALESCE({rows.number(name)}, {rows.literal(mean)})"), centre)
        )
    return [f"({value} - {rows.literal(centre)})" for value, centre in values]


def _indicators(rows: UnitRows, layout: MetricLayout) -> Iterator[str]:
    outcome = _outcomes(rows, layout.metric)[0]
    for level in layout.levels:
        text = _text_sql(rows, layout.metric, level.covariate)
        yield (
            f"CASE WHEN ({outcome}) IS NULL THEN 0 WHEN ({text}) IS NULL THEN {rows.literal(level.share)} "
            f"WHEN {text} = {rows.literal(level.value)} THEN 1 ELSE 0 END"
        )


def unit_columns(rows: UnitRows, layouts: Sequence[MetricLayout]) -> dict[str, str]:
    """The SQL for each column that `build_cells` needs of these metrics."""
    columns: dict[str, str] = {}
    for i, layout in enumerate(layouts):
        columns |= {f"x_{i}_{k}" if k else f"x_{i}": sql for k, sql in enumerate(_variables(rows, layout))}
        columns |= {f"level_{i}_{k}": sql for k, sql in enumerate(_indicators(rows, layout))}
        if layout.metric.quantile is not None:
            columns[f"value_{i}"] = _outcomes(rows, layout.metric, layout.cap)[0]
    return columns


def sum_columns(rows: UnitRows, layouts: Sequence[MetricLayout]) -> tuple[dict[str, str], list[str]]:
    """The aggregates that `pieces_of_sums` takes, and what to group by besides the cluster and the arm.

    A quantile needs every value, so units with different values of its outcome are different pieces.
    """
    columns: dict[str, str] = {}
    keys = []
    for i, layout in enumerate(layouts):
        x = _variables(rows, layout)
        columns[f"n_{i}"] = f"COUNT({x[0]})"
        columns |= {total_name(i, k): f"SUM({sql})" for k, sql in enumerate(x)}
        columns |= {product_name(i, a, b): f"SUM({x[a]} * {x[b]})" for a, b in layout.pairs}
        columns |= {f"level_{i}_{k}": f"SUM({sql})" for k, sql in enumerate(_indicators(rows, layout))}
        if layout.metric.quantile is not None:
            keys.append(_outcomes(rows, layout.metric, layout.cap)[0])
            columns[f"value_{i}"] = f"MIN({keys[-1]})"
    return columns, keys


def pieces_of_sums(sums: pa.Table, layouts: Sequence[MetricLayout]) -> pa.Table:
    """Pieces for `build_cells`. Values were centred before they were squared, so little cancels here."""
    pieces = dict(zip(sums.column_names, sums.columns, strict=True))

    def floats(name: str) -> Any:
        return pieces.pop(name).cast(pa.float64(), safe=False).fill_null(0.0).to_numpy()

    for i, layout in enumerate(layouts):
        n = pieces[f"n_{i}"] = floats(f"n_{i}").astype(np.int64)
        totals = [floats(total_name(i, k)) for k in range(layout.variables)]
        pieces |= {total_name(i, k): total for k, total in enumerate(totals)}
        for a, b in layout.pairs:
            products = np.where(n > 1, floats(product_name(i, a, b)) - totals[a] * totals[b] / n.clip(1), 0)
            pieces[product_name(i, a, b)] = products.clip(0) if a == b else products
        pieces |= {f"level_{i}_{k}": floats(f"level_{i}_{k}") for k in range(len(layout.levels))}
        if layout.metric.quantile is not None:
            offsets = np.concatenate([[0], np.cumsum(n)])
            pieces[f"values_{i}"] = pa.LargeListArray.from_arrays(offsets, floats(f"value_{i}").repeat(n))
    return pa.table(pieces)
