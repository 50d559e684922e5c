"""Which columns hold numbers, and the SQL that reads them as their writer meant.

Every value is sorted into a form. A value with one reading gets that reading. `1,234` and `1.234` have two,
and take the decimal mark that the option, the rest of the column or the rest of the file shows.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from mixwell.data.files import names, spelling
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.names import advise, listed, quote_value
from mixwell.data.files.spelling import FormCounter, Forms, PlainForms, is_words, marks_in
from mixwell.data.files.table import Column, Table
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.notice import Notice

LARGEST = 1e100  # so that squares, and sums of them, stay finite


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


class _Unusable(Exception):
    """Why a column is no metric. `stored` says so without quoting a value, for keys that may see none."""

    def __init__(self, error: Invalid, stored: str = "", *, is_text: bool = False) -> None:
        self.error, self.stored, self.is_text = error, stored or error.message, is_text


def _bad_value(where: str, value: str, fault: str, field: str, remedy: Remedy) -> _Unusable:
    stored = Invalid(f"On {where}, the value {fault}.", field, remedy)
    return _Unusable(Invalid(f"On {where}, {value} {fault}.", field, remedy), stored.message)


def _mend_or_skip(line: int) -> Remedy:
    return advise("Mend it, or set {} to that value, or {}.", missing=None, skip_lines=line)


def find_numbers(
    db: Engine, table: Table, wanted: Sequence[str], taken: Sequence[Column], *, allow_empty: bool = False
) -> Numbers:
    """Read the `wanted` columns, or refuse the file. With none, read every column that is clearly numeric."""
    found = Numbers()
    chosen = _named(table, wanted, taken) if wanted else _candidates(table, taken, found)
    counter = FormCounter(db, table, taken)
    for column, name in chosen.items():
        notices: list[Notice] = []
        try:
            sql = (
                _from_text(counter, column, notices) if column.kind == "text" else _from_typed(table, column)
            )
            number = _measure(db, table, column, name, sql)
            if not (number.count or allow_empty):
                empty = Invalid(
                    f"Column {quote_value(column.name)} has no values. Check the export.", "metric"
                )
                raise _Unusable(empty, is_text=True)
            if not 0 <= number.low <= number.high <= 1:
                _refuse_truths(table, column, counter.forms(column))
            found.usable.append(number)
            found.notices += [Notice(notice.code, notice.message, name) for notice in notices]
        except _Unusable as unusable:
            if wanted:
                raise unusable.error from None
            why = found.unusable[name] = unusable.stored
            if not unusable.is_text:
                found.doubts.append(unusable.error)
                found.notices.append(Notice("column_left_out", f"{why} Until then it is no metric.", name))
    if found.doubts and not found.usable:
        raise found.doubts[0]
    return found


def _named(table: Table, wanted: Sequence[str], taken: Sequence[Column]) -> dict[Column, str]:
    chosen = {table.named(name, "metric"): name for name in wanted}
    for column in chosen:
        if column in taken:
            raise Invalid(f"Column {quote_value(column.name)} holds ids or arms. Name another.", "metric")
    return chosen


def _candidates(table: Table, taken: Sequence[Column], found: Numbers) -> dict[Column, str]:
    chosen, every = {}, [column.name for column in table.columns]
    for column in (column for column in table.columns if column not in taken):
        name = quote_value(column.name)
        if names.is_row_numbers(column.name):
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
            why += " It is a metric only if the option metric names it."
        if code and column.name not in found.unusable:
            found.notices.append(Notice(code, why))
        found.unusable[column.name] = why
    return chosen


def _from_typed(table: Table, column: Column) -> str:
    if column.kind == "other":
        error = Invalid(f"Column {quote_value(column.name)} does not hold numbers. Name another.", "metric")
        raise _Unusable(error, is_text=True)
    sql = f"{column.sql}::DOUBLE"
    listed_as_missing = spelling.is_listed(column.text, sql, table.options.missing)
    return f"CASE WHEN NOT (isnan({sql}) OR {listed_as_missing}) THEN {sql} END"


def _from_text(counter: FormCounter, column: Column, notices: list[Notice]) -> str:
    table, forms, sql, name = counter.table, counter.forms(column), column.sql, quote_value(column.name)
    _refuse_words(table, column, forms)
    if gaps := [forms[form] for form in ("missing", "error") if form in forms]:
        count, examples = sum(seen.count for seen in gaps), listed(seen.example for seen in gaps)
        message = f"Column {name}: values such as {examples} were taken as missing ({count:,} in all)."
        notices.append(Notice("missing", message))
    signs = frozenset[str]().union(*(seen.signs for form, seen in forms.items() if form in spelling.PATTERNS))
    scale = _scale(table, column, signs, forms, notices)
    commas = _decimal_mark(counter, column, notices) == "comma"
    if isinstance(forms, PlainForms) and not commas:
        return f"nullif(try_cast({sql} AS DOUBLE), 'nan'::DOUBLE)"
    return spelling.value(sql, table.options.missing, commas=commas) + scale


def _refuse_words(table: Table, column: Column, forms: Forms) -> None:
    if seen := forms.get("text") or forms.get("infinite"):
        where, remedy = table.where(seen.line, column), _mend_or_skip(seen.line)
        unusable = _bad_value(where, quote_value(seen.example), "is not a finite number", "missing", remedy)
        unusable.is_text = is_words(forms)
        raise unusable


def _refuse_truths(table: Table, column: Column, forms: Forms) -> None:
    if seen := forms.get("true") or forms.get("false"):
        fault = "is a word among numbers, so it could be 0 or 1, or mark a gap"
        where, remedy = table.where(seen.line, column), _mend_or_skip(seen.line)
        raise _bad_value(where, quote_value(seen.example), fault, "missing", remedy)


def _scale(table: Table, column: Column, signs: frozenset[str], forms: Forms, notices: list[Notice]) -> str:
    name = quote_value(column.name)
    if len(signs) > 1:
        raise _Unusable(Invalid(f"Column {name} mixes the units {listed(sorted(signs))}. Use one.", "metric"))
    if signs != {"%"}:
        notices += [Notice("currency", f"Column {name}: the sign {sign} was dropped.") for sign in signs]
        return ""
    if table.options.percent is None:
        message = f"Column {name}: 12% was read as 0.12. Set the option percent=number to read it as 12."
        notices.append(Notice("percent", message))
    if table.options.percent == "number":
        return ""
    return f" / CASE WHEN contains({column.sql}, '%') THEN 100 ELSE 1 END"


def _decimal_mark(counter: FormCounter, column: Column, notices: list[Notice]) -> str:
    table, forms = counter.table, counter.forms(column)
    if table.options.decimal:
        return table.options.decimal
    doubtful = forms.get("comma_or_thousands") or forms.get("point_or_thousands")
    own = marks_in(forms)
    marks = counter.marks() if doubtful and not own else own
    # Programs write 1.234 for a little over one. Only a file from where commas are decimals may not.
    continental = table.guesses.get("delimiter") == "semicolon" or table.options.delimiter == ";"
    if "comma_or_thousands" not in forms and not own:
        if not marks and not continental:
            marks = {"point"}
        elif marks == {"comma"} and not continental:
            marks = set()
    if doubtful and len(marks) != 1:
        small = re.sub(r"[^\d.-]", "", doubtful.example.replace(",", "."))
        first, second = ("comma", "point") if "comma_or_thousands" in forms else ("point", "comma")
        remedy = Remedy("Set {} for the first, or {}.", Option("decimal", first), Option("decimal", second))
        value = f"{quote_value(doubtful.example)} ({small} or {small.replace('.', '')})"
        fault = f"has a {first} that could mark decimals or thousands"
        raise _bad_value(table.where(doubtful.line, column), value, fault, "decimal", remedy)
    mark = "comma" if marks == {"comma"} else "point"
    unusual = ["comma", "grouped_comma", "grouped_point", "comma_or_thousands", "spaced"]
    unusual += ["point_or_thousands"] * (mark == "comma" or continental)
    if seen := next((forms[form] for form in unusual if form in forms), None):
        how = "a decimal point or comma, as each shows" if len(own) > 1 else f"a decimal {mark}"
        message = f"Numbers such as that on {table.where(seen.line, column)} were read with {how}."
        notices.append(Notice("decimal", f"{message} Set the option decimal if that is wrong."))
    return mark


def _measure(db: Engine, table: Table, column: Column, name: str, sql: str) -> Number:
    values = f"(SELECT {sql} AS x, line FROM {table.sql()})"
    count, low, high, mean = one_row(db, f"SELECT count(x), min(x), max(x), avg(x) FROM {values}")
    if count == 0:
        return Number(name, sql, 0, 0.0, 0.0, 0.0)
    if max(-low, high) > LARGEST:
        line, value = one_row(
            db, f"SELECT min(line), arg_min(x, line) FROM {values} WHERE abs(x) > {LARGEST}"
        )
        fault = f"is past the limit of ±{LARGEST:g}"
        raise _bad_value(table.where(line, column), str(value), fault, "missing", _mend_or_skip(line))
    return Number(name, sql, count, low, high, mean)
