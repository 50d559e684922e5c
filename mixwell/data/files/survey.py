"""Counting the forms in which a table's columns spell their values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mixwell.data.files import names, spelling
from mixwell.data.files.engine import Engine
from mixwell.data.files.table import Column, Table

_SAMPLE_ROWS = 5_000


@dataclass(frozen=True)
class _Seen:
    count: int
    line: int  # the first, and the value on it
    example: str
    signs: frozenset[str]


Forms = Mapping[str, _Seen]


class Plain(dict[str, _Seen]):
    """The forms of a column that a program wrote, which a cast alone reads."""


@dataclass
class Survey:
    """The forms in a table's columns, each counted when it is first needed."""

    db: Engine
    table: Table
    taken: Sequence[Column]
    counted: dict[Column, Forms] = field(default_factory=dict)

    def forms(self, column: Column) -> Forms:
        if column.kind == "text" and column not in self.counted:
            self.counted[column] = _survey(self.db, self.table, column)
        return self.counted.get(column, {})

    def marks(self) -> set[str]:
        """The decimal marks that the file's numeric columns show, whether or not they are metrics."""
        columns = (c for c in self.table.columns if c not in self.taken and not names.is_id(c.name))
        return {mark for forms in map(self.forms, columns) if "text" not in forms for mark in marks_in(forms)}


def _survey(db: Engine, table: Table, column: Column) -> Forms:
    """The forms in a column. The first rows are enough to tell that a column of words is no metric."""
    forms = _count_forms(db, table, column, table.sql(0, _SAMPLE_ROWS))
    if table.size <= _SAMPLE_ROWS or (is_words(forms) and not spelling.NUMERIC.intersection(forms)):
        return forms
    return _count_forms(db, table, column, table.sql())


def _count_forms(db: Engine, table: Table, column: Column, rows: str) -> Forms:
    def count(form: str, sign: str) -> Forms:
        found = db.execute(
            f"SELECT {form} AS form, count(*), min(line), arg_min({column.sql}, line), list(DISTINCT {sign}) "
            f"FROM {rows} GROUP BY form"
        ).fetchall()
        return {
            name: _Seen(n, line, text, frozenset(signs) - {"", None}) for name, n, line, text, signs in found
        }

    if not table.options.missing and "other" not in (forms := count(spelling.plain_form(column.sql), "''")):
        return Plain(forms)
    return count(spelling.form(column.sql, table.options.missing), spelling.sign(column.sql))


def is_words(forms: Forms) -> bool:
    if "text" not in forms:
        return False
    numbers = sum(seen.count for form, seen in forms.items() if form in spelling.NUMERIC)
    # A lone F or N is more often a sex or a region than half of a truth value.
    truths = forms["true"].count + forms["false"].count if {"true", "false"} <= forms.keys() else 0
    # 12 kg and 1.5s are numbers with a unit; 4g and 1080p are names.
    with_unit = re.fullmatch(r"\W?\d+([.,]\d+ ?| )[^\W\d]{1,8}(/\w+)?", forms["text"].example)
    return numbers + truths < forms["text"].count and not with_unit


def marks_in(forms: Forms) -> set[str]:
    return {mark for mark in ("point", "comma") if mark in forms or f"grouped_{mark}" in forms}
