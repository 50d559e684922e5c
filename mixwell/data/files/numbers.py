"""Which columns hold numbers, and the SQL that reads them as their writer meant.

Every value is sorted into a form. A value with one reading gets that reading. `1,234` and `1.234` have two,
and take the decimal mark that the option or the rest of their column shows.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mixwell.data.files import names, spelling
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.names import advise, listed, quote_value
from mixwell.data.files.spelling import Forms, PlainForms, count_forms, is_words, marks_in
from mixwell.data.files.table import Column, Table
from mixwell.errors import Invalid, Option, Remedy, quote_private
from mixwell.method.notice import Notice

LARGEST = 1e100  # so that squares, and sums of them, stay finite

_COLUMNS_PER_QUERY = 100
_YEARS_2000_TO_2100, _YEARS_2015_TO_2040 = (9.46e8, 4.1e9), (1.42e9, 2.21e9)  # in seconds since 1970
_QUANTITY = re.compile(r"-?\d+(:\d\d| days?.*)|P\d*D?T\d.*|(\d+[hms] ?){2,}|\D{0,4}\d+[.,]\d\d\D{0,4}")
_ONLY_IF_NAMED = "It is a metric only if the option metric names it."


@dataclass(frozen=True)
class Number:
    """A numeric column. `sql` gives a DOUBLE, or NULL where the value is missing."""

    name: str
    sql: str
    count: int
    low: float
    high: float
    mean: float


@dataclass
class Numbers:
    usable: list[Number] = field(default_factory=list)
    unusable: dict[str, str] = field(default_factory=dict)  # why each other column is no metric
    doubts: list[Invalid] = field(default_factory=list)  # errors of the columns that were meant as numbers
    notices: list[Notice] = field(default_factory=list)


class _NotNumbers(Invalid):
    """The column is not in doubt: it holds words, dates or nothing."""


def find_numbers(
    db: Engine, table: Table, wanted: Sequence[str], taken: Sequence[Column], *, allow_empty: bool = False
) -> Numbers:
    """Read the `wanted` columns, or refuse the file. With none, read every column that is clearly numeric."""
    found, sqls, notices = Numbers(), dict[Column, tuple[str, str]](), dict[Column, list[Notice]]()
    chosen = _named(table, wanted, taken) if wanted else _candidates(db, table, taken, found)
    reader = _NumberReader(db, table, taken, count_forms(db, table, list(chosen)))

    @contextmanager
    def or_set_aside(column: Column) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            if wanted:
                raise Invalid(error.cause, error.field, error.remedy) from None
            why = found.unusable[column.name] = error.message
            found.doubts += [] if isinstance(error, _NotNumbers) else [error]
            words = reader.forms.get(column, {}).get("text")
            if not isinstance(error, _NotNumbers) or (words and _QUANTITY.fullmatch(words.example)):
                found.notices.append(
                    Notice("column_left_out", f"{why} Until then it is no metric.", column.name)
                )

    for column, name in chosen.items():
        with or_set_aside(column):
            sqls[column] = name, reader.sql(column, notices.setdefault(column, []))
    for column, number in zip(sqls, _measure(db, table, list(sqls.values())), strict=True):
        with or_set_aside(column):
            reader.check(column, number, allow_empty)
            is_clock = names.is_time(column.name) and any(n.code == "duration" for n in notices[column])
            if wanted or not (is_clock or is_epoch(column.name, number.low, number.high)):
                found.usable.append(number)
                found.notices += [Notice(n.code, n.message, number.name) for n in notices[column]]
            else:
                found.unusable[number.name] = (
                    f"Column {quote_value(number.name)} holds times. {_ONLY_IF_NAMED}"
                )
                found.notices.append(Notice("times_left_out", found.unusable[number.name], number.name))
    if found.doubts and not found.usable:
        raise found.doubts[0]
    return found


def _named(table: Table, wanted: Sequence[str], taken: Sequence[Column]) -> dict[Column, str]:
    chosen = {table.named(name, "metric"): name for name in wanted}
    for column in chosen:
        if column in taken:
            raise Invalid(f"Column {quote_value(column.name)} holds ids or arms. Name another.", "metric")
    return chosen


def _candidates(db: Engine, table: Table, taken: Sequence[Column], found: Numbers) -> dict[Column, str]:
    chosen, every, leading = {}, [column.name for column in table.columns], True
    for column in table.columns:
        name = quote_value(column.name)
        is_index = names.is_row_numbers(column.name) or (leading and _is_old_index(db, table, column))
        leading &= is_index
        if column in taken:
            continue
        if is_index:
            code, why = "row_numbers", f"Column {name} looks like the row numbers that R and pandas add."
        elif every.count(column.name) > 1:
            code, why = "column_left_out", f"Several columns are named {name}. Rename them."
            found.doubts.append(Invalid(why, "metric"))
        elif names.is_id(column.name):
            code, why = "", f"Column {name} is named like an id."
        else:
            chosen[column] = column.name
            continue
        if not column.name:
            why = "A column with no name, such as the row numbers that R and pandas add, was left out."
        elif code != "column_left_out":
            why += f" {_ONLY_IF_NAMED}"
        if code and column.name not in found.unusable:
            found.notices.append(Notice(code, why))
        found.unusable[column.name] = why
    return chosen


def _is_old_index(db: Engine, table: Table, column: Column) -> bool:
    """Whether these are the row numbers of an earlier export, under the name that a program gave them."""
    numbers = f"count(DISTINCT {column.text}) FILTER (regexp_full_match({column.text}, '\\d+'))"
    query = f"SELECT count(*) = {numbers} FROM {table.sql(0, 10_000)}"
    return bool(re.fullmatch(r"X(\.\d+)?|X1|V1|v1|_c0|column0", column.name) and one_row(db, query)[0])


def is_epoch(name: str, low: float, high: float) -> bool:
    """Whether a column with this name and range holds times since 1970, in any unit."""
    first, last = _YEARS_2000_TO_2100 if names.is_time(name) else _YEARS_2015_TO_2040
    return any(first * unit <= low and high <= last * unit for unit in (1, 1e3, 1e6, 1e9))


def _measure(db: Engine, table: Table, columns: Sequence[tuple[str, str]]) -> Iterator[Number]:
    """`columns` has each one's name and SQL."""
    for start in range(0, len(columns), _COLUMNS_PER_QUERY):
        some = columns[start : start + _COLUMNS_PER_QUERY]
        values = ", ".join(f"{sql} AS x{i}" for i, (_, sql) in enumerate(some))
        sums = ", ".join(f"count(x{i}), min(x{i}), max(x{i}), avg(x{i})" for i in range(len(some)))
        row = one_row(db, f"SELECT {sums} FROM (SELECT {values} FROM {table.sql()})")
        for i, (name, sql) in enumerate(some):
            yield Number(name, sql, row[4 * i], *(value or 0.0 for value in row[4 * i + 1 : 4 * i + 4]))


@dataclass
class _NumberReader:
    db: Engine
    table: Table
    taken: Sequence[Column]
    forms: dict[Column, Forms]

    def sql(self, column: Column, notices: list[Notice]) -> str:
        """SQL for the column's numbers. What was guessed is added to `notices`."""
        name, sql, missing = quote_value(column.name), column.sql, self.table.options.missing
        forms = self.forms.get(column, {})
        if column.kind == "other":
            raise _NotNumbers(f"Column {name} does not hold numbers. Name another.", "metric")
        if column.stored_as == "duration" or "duration" in forms:
            notices.append(Notice("duration", f"Column {name}: durations were read as seconds."))
        if column.kind != "text":
            is_listed = spelling.is_listed(column.text, sql := f"{sql}::DOUBLE", missing)
            return f"CASE WHEN NOT (isnan({sql}) OR {is_listed}) THEN {sql} END"
        if seen := forms.get("text") or forms.get("infinite"):
            error = self._bad_value(column, seen.line, seen.example, "is not a finite number")
            raise _NotNumbers(error.cause, error.field, error.remedy) if is_words(forms) else error
        if gaps := [forms[form] for form in ("missing", "error") if form in forms]:
            count, examples = sum(seen.count for seen in gaps), listed(seen.example for seen in gaps)
            message = f"Column {name}: values such as {examples} were taken as missing ({count:,} in all)."
            notices.append(Notice("missing", message))
        scale, commas = self._scale(column, notices), self._decimal_mark(column, notices) == "comma"
        if isinstance(forms, PlainForms) and ("point" if commas else "comma") + "_or_thousands" not in forms:
            sql = f"replace({sql}, ',', '.')" if commas or "comma" in forms else sql
            return f"nullif(try_cast({sql} AS DOUBLE), 'nan'::DOUBLE)"
        return spelling.value(sql, missing, commas=commas) + scale

    def check(self, column: Column, number: Number, allow_empty: bool) -> None:
        if max(-number.low, number.high) > LARGEST:
            line, value = self._first(column, f"abs({number.sql}) > {LARGEST}")
            raise self._bad_value(column, line, value, f"is past the limit of ±{LARGEST:g}")
        if not (number.count or allow_empty):
            raise _NotNumbers(f"Column {quote_value(column.name)} has no values. Check the export.", "metric")
        forms = self.forms.get(column, {})
        if (seen := forms.get("true") or forms.get("false")) and not 0 <= number.low <= number.high <= 1:
            fault = "is a word among numbers, so it could be 0 or 1, or mark a gap"
            raise self._bad_value(column, seen.line, seen.example, fault)

    def _first(self, column: Column, test: str) -> tuple[Any, ...]:
        """The first line that passes the test, and its value; both None if none does."""
        rows = f"{self.table.sql()} WHERE {test}"
        return one_row(self.db, f"SELECT min(line), arg_min({column.text}, line) FROM {rows}")

    def _bad_value(self, column: Column, line: int, value: str, fault: str, *readings: Option) -> Invalid:
        cause = f"On {self.table.where(line, column)}, {quote_private(value)} {fault}."
        if readings:
            return Invalid(cause, readings[0].name, Remedy("Set {} for the first, or {}.", *readings))
        remedy = advise("Mend it, or set {} to that value, or {}.", missing=None, skip_lines=line)
        return Invalid(cause, "missing", remedy)

    def _scale(self, column: Column, notices: list[Notice]) -> str:
        """What the column's currency, percent or colons ask for. No bare number may leave them in doubt."""
        name, percent, forms = quote_value(column.name), self.table.options.percent, self.forms[column]
        every = {sign for form in forms.keys() & spelling.PATTERNS for sign in forms[form].signs}
        if len(signs := every - {""}) > 1:
            raise Invalid(f"Column {name} mixes the units {listed(sorted(signs))}. Use one.", "metric")
        if every == {"", ":"} or (every == {"", "%"} and percent is None):
            line, value = self._first(
                column, f"{spelling.sign(column.sql)} = '' AND {column.sql} ~ '.*\\d.*'"
            )
            if ":" in signs:
                raise self._bad_value(column, line, value, "has no unit, among durations")
            fault = "has no percent sign, unlike others, so it could be a percentage or a fraction"
            readings = Option("percent", "number"), Option("percent", "fraction")
            raise self._bad_value(column, line, value, fault, *readings)
        for currency in signs - {"%", ":"}:
            notices.append(Notice("currency", f"Column {name}: the sign {currency.upper()} was dropped."))
        if signs == {"%"} and percent is None:
            message = f"Column {name}: 12% was read as 0.12. Set the option percent=number to read it as 12."
            notices.append(Notice("percent", message))
        as_fraction = signs == {"%"} and percent != "number"
        return f" / CASE WHEN contains({column.sql}, '%') THEN 100 ELSE 1 END" if as_fraction else ""

    def _decimal_mark(self, column: Column, notices: list[Notice]) -> str:
        if self.table.options.decimal:
            return self.table.options.decimal
        forms = self.forms[column]
        marks, doubtful = marks_in(forms), forms.get("comma_or_thousands") or forms.get("point_or_thousands")
        if doubtful and len(marks) != 1 and (marks or self._may_be_thousands(column)):
            first, second = ("comma", "point") if "comma_or_thousands" in forms else ("point", "comma")
            fault = f"has a {first} that could mark decimals or thousands"
            readings = Option("decimal", first), Option("decimal", second)
            raise self._bad_value(column, doubtful.line, doubtful.example, fault, *readings)
        mark = "comma" if marks == {"comma"} else "point"
        unusual = ["comma", "grouped_comma", "grouped_point", "comma_or_thousands", "spaced"]
        unusual += ["point_or_thousands"] * (mark == "comma" or self._separator(";", "semicolon"))
        if seen := next((forms[form] for form in unusual if form in forms), None):
            how = "a decimal point or comma, as each shows" if len(marks) > 1 else f"a decimal {mark}"
            message = f"Numbers such as that on {self.table.where(seen.line, column)} were read with {how}."
            notices.append(Notice("decimal", f"{message} Set the option decimal if that is wrong."))
        return mark

    def _may_be_thousands(self, column: Column) -> bool:
        """Programs write 1.234 for a little over one. But none writes 1.200 beside 950."""
        if (
            "comma_or_thousands" in self.forms[column]
            or self._separator(";", "semicolon")
            or self._has_commas
        ):
            return True
        padded = rf"regexp_matches({column.sql}, '\.\d\d0')"
        return "whole" in self.forms[column] and (
            self._separator("\t", "tab") or self._first(column, padded)[0]
        )

    def _separator(self, mark: str, name: str) -> bool:
        return self.table.options.delimiter == mark or self.table.guesses.get("delimiter") == name

    @cached_property
    def _has_commas(self) -> bool:
        """Whether some column has decimal commas. That raises a doubt about another, but settles none."""
        others = [
            c for c in self.table.columns if not (c in self.taken or c in self.forms or names.is_id(c.name))
        ]
        every = (self.forms | count_forms(self.db, self.table, others)).values()
        return any("text" not in forms and "comma" in marks_in(forms) for forms in every)
