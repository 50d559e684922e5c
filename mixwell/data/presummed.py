"""Files whose rows are cells already, made by a GROUP BY in the user's warehouse."""

from dataclasses import dataclass

from mixwell.data.builder import choose_centre
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.names import advise, fold, listed, matches, quote_value
from mixwell.data.files.numbers import Numbers, find_numbers
from mixwell.data.files.table import Column, Table
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid

_SUMS = ("n", "sum", "m2")
_MOST_UNITS = 10**12


@dataclass(frozen=True)
class CellColumns:
    centres: dict[str, float]
    selected: list[str]  # SQL for `assigned` and each metric's sums, as a part has them
    used: list[Column]
    numbers: Numbers


def holds_cells(table: Table) -> bool:
    return any(fold(column.name) == "assigned" for column in table.columns) and bool(_metrics(table))


def read_cell_columns(db: Engine, table: Table, options: DatasetOptions) -> CellColumns:
    if not any(fold(column.name) == "assigned" for column in table.columns) or not _metrics(table):
        raise Invalid(
            "A file of cells needs the column assigned, and M_n, M_sum and M_m2 for each metric M.",
            "layout",
            advise("Add them, or set {} if each row is a unit.", layout="units"),
        )
    every = _metrics(table)
    if unknown := [name for name in options.metric if not matches(name, every)]:
        raise Invalid(
            f"The cells have no metric {quote_value(unknown[0])}. Name one of {listed(every)}.", "metric"
        )
    metrics = list(dict.fromkeys(options.metric or every))
    wanted = ["assigned", *(f"{metric}_{suffix}" for metric in metrics for suffix in _SUMS)]
    column = {name: table.named(name, "layout") for name in wanted}
    numbers = find_numbers(db, table, wanted, (), allow_empty=True)
    sql = {number.name: number.sql for number in numbers.usable}

    def require(name: str, test: str, rule: str) -> None:
        (line,) = one_row(db, f"SELECT min(line) FROM {table.sql()} WHERE NOT coalesce({test}, false)")
        if line is not None:
            raise Invalid(f"On {table.where(line, column[name])} must be {rule}. Check the query.", "layout")

    assigned = sql["assigned"]
    require("assigned", f"{assigned} BETWEEN 1 AND {_MOST_UNITS} AND {assigned} % 1 = 0", "a count from 1 up")
    centres, selected = {}, [f"({assigned})::BIGINT AS assigned"]
    for i, metric in enumerate(metrics):
        n, total, m2 = (sql[f"{metric}_{suffix}"] for suffix in _SUMS)
        require(f"{metric}_n", f"{n} BETWEEN 0 AND {assigned} AND {n} % 1 = 0", "a count from 0 to assigned")
        given = f"CASE WHEN {n} = 0 THEN coalesce({total}, 0) = 0 ELSE {total} IS NOT NULL END"
        require(f"{metric}_sum", given, "a number, and empty or 0 where no unit has an outcome")
        spread = f"CASE WHEN {n} <= 1 THEN coalesce({m2}, 0) = 0 ELSE {m2} >= 0 END"
        require(f"{metric}_m2", spread, "the sum of squares about the cell's mean, which is 0 for one unit")
        means = f"min({total} / {n}), max({total} / {n}), sum({total}) / sum({n})"
        low, high, mean = one_row(db, f"SELECT {means} FROM {table.sql()} WHERE {n} > 0")
        centres[metric] = 0.0 if mean is None else choose_centre(low, high, mean)
        selected += [
            f"({n})::BIGINT AS n_{i}",
            f"coalesce({total}, 0) - {n} * '{centres[metric]!r}'::DOUBLE AS total_{i}",
            f"coalesce({m2}, 0) AS m2_{i}",
        ]
    return CellColumns(centres, selected, list(column.values()), numbers)


def _metrics(table: Table) -> list[str]:
    names = [column.name for column in table.columns]
    return [name[:-3] for name in names if len(name) > 3 and name[-3:].lower() in ("_m2", " m2", ".m2")]
