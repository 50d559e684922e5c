"""Files whose rows are cells already, made by a GROUP BY in the user's warehouse."""

from collections.abc import Sequence
from dataclasses import dataclass

from mixwell.data.builder import choose_centre
from mixwell.data.definitions import MetricLayout
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.names import advise, fold, listed, matches, quote_value
from mixwell.data.files.numbers import Numbers, find_numbers
from mixwell.data.files.table import Column, Table
from mixwell.errors import Invalid
from mixwell.method.metric import as_metric

_SUMS = ("n", "sum", "m2")
_MOST_UNITS = 10**12
_ROUNDING = 1e-12  # of a raw sum of squares: how far from zero a query that subtracts two of them may land
_METRICS_PER_QUERY = 25


@dataclass(frozen=True)
class CellColumns:
    layouts: list[MetricLayout]
    selected: dict[str, str]  # SQL for `assigned` and each metric's sums, as a part has them
    used: list[Column]
    numbers: Numbers


def holds_cells(table: Table) -> bool:
    return any(fold(column.name) == "assigned" for column in table.columns) and bool(_metrics(table))


def read_cell_columns(db: Engine, table: Table, named: Sequence[str]) -> CellColumns:
    """The sums of the `named` metrics, or of all."""
    if not any(fold(column.name) == "assigned" for column in table.columns) or not _metrics(table):
        raise Invalid(
            "A file of cells needs the column assigned, and M_n, M_sum and M_m2 for each metric M.",
            "layout",
            advise("Add them, or set {} if each row is a unit.", layout="units"),
        )
    every = _metrics(table)
    if unknown := [name for name in named if not matches(name, every)]:
        raise Invalid(
            f"The cells have no metric {quote_value(unknown[0])}. Name one of {listed(every)}.", "metric"
        )
    metrics = list(dict.fromkeys(named or every))
    wanted = ["assigned", *(f"{metric}_{suffix}" for metric in metrics for suffix in _SUMS)]
    column = {name: table.named(name, "layout") for name in wanted}
    numbers = find_numbers(db, table, wanted, (), allow_empty=True)
    sql = {number.name: number.sql for number in numbers.usable}

    assigned = sql["assigned"]
    whole = f"{assigned} BETWEEN 1 AND {_MOST_UNITS} AND {assigned} % 1 = 0"
    _require(db, table, [(column["assigned"], whole, "a count from 1 up")])
    layouts, selected = [], {"assigned": f"({assigned})::BIGINT"}
    for start in range(0, len(metrics), _METRICS_PER_QUERY):
        batch = {
            m: [sql[f"{m}_{suffix}"] for suffix in _SUMS] for m in metrics[start : start + _METRICS_PER_QUERY]
        }
        rules = [
            (column[f"{metric}_{suffix}"], *rule)
            for metric, sums in batch.items()
            for suffix, rule in zip(_SUMS, _rules(assigned, *sums), strict=True)
        ]
        _require(db, table, rules)
        spreads = one_row(
            db, f"SELECT {', '.join(_spread(n, total) for n, total, _ in batch.values())} FROM {table.sql()}"
        )
        for i, ((metric, (n, total, m2)), spread) in enumerate(
            zip(batch.items(), spreads, strict=True), start
        ):
            low, high, mean = (value or 0.0 for value in spread)
            centre = choose_centre(low, high, mean)
            layouts.append(MetricLayout(metric=as_metric(metric), centre=centre))
            selected[f"n_{i}"] = f"({n})::BIGINT"
            selected[f"total_{i}"] = f"coalesce({total}, 0) - {n} * '{centre!r}'::DOUBLE"
            selected[f"m2_{i}"] = f"CASE WHEN {n} > 1 THEN greatest({m2}, 0) ELSE 0 END"
    return CellColumns(layouts, selected, list(column.values()), numbers)


def _rules(assigned: str, n: str, total: str, m2: str) -> list[tuple[str, str]]:
    """A test of each of a metric's sums, and the same in words."""
    slack = f"{_ROUNDING} * coalesce({total} * {total} / greatest({n}, 1), 0)"
    return [
        (f"{n} BETWEEN 0 AND {assigned} AND {n} % 1 = 0", "a count from 0 to assigned"),
        (
            f"CASE WHEN {n} = 0 THEN coalesce({total}, 0) = 0 ELSE {total} IS NOT NULL END",
            "a number, and empty or 0 where no unit has an outcome",
        ),
        (
            f"CASE WHEN {n} <= 1 THEN abs(coalesce({m2}, 0)) <= {slack} ELSE {m2} >= -{slack} END",
            "the sum of squares about the cell's mean, which is 0 for one unit",
        ),
    ]


def _require(db: Engine, table: Table, rules: Sequence[tuple[Column, str, str]]) -> None:
    firsts = ", ".join(f"min(CASE WHEN NOT coalesce({test}, false) THEN line END)" for _, test, _ in rules)
    for (column, _, rule), line in zip(
        rules, one_row(db, f"SELECT {firsts} FROM {table.sql()}"), strict=True
    ):
        if line is not None:
            raise Invalid(f"On {table.where(line, column)} must be {rule}. Check the query.", "layout")


def _spread(n: str, total: str) -> str:
    """SQL for the least and greatest of the cells' means, and the mean of all units."""
    mean = f"{total} / nullif({n}, 0)"
    return f"[min({mean}), max({mean}), sum({total}) / nullif(sum({n}), 0)]"


def _metrics(table: Table) -> list[str]:
    names = [column.name for column in table.columns]
    return [name[:-3] for name in names if len(name) > 3 and name[-3:].lower() in ("_m2", " m2", ".m2")]
