"""The forms in which people write numbers: SQL to recognise and read them, and counts of them by column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mixwell.data.files import names
from mixwell.data.files.engine import Engine, literal, literals
from mixwell.data.files.table import Column, Table

_SAMPLE_ROWS = 5_000
_WORDS = {
    "missing": (
        *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "undefined", "<na>"),
        *("(null)", "\\n", "#n/a", "#na", ".", "..", "-", "--", "–", "—", "?"),
    ),
    "error": ("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
    "true": ("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"),
    "false": ("false", "f", "no", "n", "falsch", "faux", "falso", "nein", "non"),
}
_EXPONENT = r"([eE][+-]?\d+)?"
PATTERNS = {  # the first that fits is the value's form
    "whole": rf"\d+{_EXPONENT}",
    "spaced": r"[1-9]\d{0,2}([ ']\d{3})+",
    "point_or_thousands": r"[1-9]\d{0,2}\.\d{3}",
    "comma_or_thousands": r"[1-9]\d{0,2},\d{3}",
    "point": rf"(\d+\.\d*|\.\d+){_EXPONENT}",
    "comma": rf"\d*,\d+{_EXPONENT}",
    "grouped_point": r"[1-9]\d{0,2}((,\d{3})+|(,\d\d)+,\d{3}|([ ']\d{3})+)(\.\d*)?",
    "grouped_comma": r"[1-9]\d{0,2}((\.\d{3})+|([ ']\d{3})+)(,\d*)?",
    "infinite": r"inf(inity)?|∞",
}
NUMERIC = frozenset({*PATTERNS, "listed"})

_SIGNS = "[$€£¥₹%]"
_TYPED, _PLAIN = "０１２３４５６７８９．，－＋−’\xa0\u202f\u2009\t\r\n", "0123456789.,-+-'      "


def unmistakable(number: str) -> str:
    """Text for a number that its format stores as one, such that no decimal mark can change it."""
    return number + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number) else number


def _plain_form(sql: str) -> str:
    """The form of a value as programs write it, or else `other`. Far quicker than `form`."""
    gap = f"WHEN {sql} IN ('NA', 'NaN', 'nan', 'NULL', 'null', '\\N') THEN 'missing'"
    return f"CASE WHEN {sql} IS NULL OR {sql} = '' THEN 'empty' {_plain_cases(sql)} {gap} ELSE 'other' END"


def form(sql: str, missing: Sequence[str]) -> str:
    """A key of `PATTERNS`; or empty, missing, error, true, false, text, or listed in `missing`."""
    return " ".join(
        [
            f"CASE WHEN {sql} IS NULL OR {sql} = '' THEN 'empty'",
            f"WHEN {is_listed(sql, f'try_cast({sql} AS DOUBLE)', missing)} THEN 'listed'",
            _plain_cases(sql),
            *(f"WHEN {_tidy(sql)} IN ({literals(texts)}) THEN '{name}'" for name, texts in _WORDS.items()),
            *(f"WHEN {_fits(_bare(sql), name)} THEN '{name}'" for name in PATTERNS),
            "ELSE 'text' END",
        ]
    )


def _sign(sql: str) -> str:
    """A value's sign of currency or percent, or empty text."""
    return f"CASE WHEN try_cast({sql} AS DOUBLE) IS NULL THEN regexp_extract({sql}, '{_SIGNS}') ELSE '' END"


def value(sql: str, missing: Sequence[str], *, commas: bool) -> str:
    """The number, or NULL. `commas` says that 1,234 is a little over one, and 1.234 over a thousand."""
    bare, plain = _bare(sql), f"try_cast({sql} AS DOUBLE)"
    with_comma = f"({_fits(bare, 'comma')} OR {_fits(bare, 'grouped_comma')})"
    if commas:
        plain = f"CASE WHEN NOT {_fits(f'trim({sql})', 'point_or_thousands')} THEN {plain} END"
    else:
        with_comma += f" AND NOT {_fits(bare, 'point_or_thousands', 'comma_or_thousands')}"
    digits = f"translate({bare}, ' ''', '')"
    typed = (
        f"CASE WHEN {_tidy(sql)} IN ({literals(_WORDS['true'])}) THEN 1 "
        f"WHEN {_tidy(sql)} IN ({literals(_WORDS['false'])}) THEN 0 "
        f"WHEN {with_comma} THEN try_cast(translate({digits}, ',.', '.') AS DOUBLE) "
        f"ELSE try_cast(replace({digits}, ',', '') AS DOUBLE) END"
    )
    number = f"nullif(coalesce({plain}, {typed}), 'nan'::DOUBLE)"
    return f"CASE WHEN NOT {is_listed(sql, number, missing)} THEN {number} END"


def is_listed(text: str, number: str, missing: Sequence[str]) -> str:
    """Whether a value is one of the user's own spellings of missing: -999 covers -999.0 too."""
    own = [spelled.strip().lower() for spelled in missing]
    if not own:
        return "false"
    numbers = ", ".join(f"try_cast({literal(spelled)} AS DOUBLE)" for spelled in own)
    return f"coalesce({_tidy(text)} IN ({literals(own)}) OR {number} IN ({numbers}), false)"


def _plain_cases(sql: str) -> str:
    return " ".join(
        f"WHEN {_fits(sql, name)} THEN '{name}'" for name in ("whole", "point_or_thousands", "point")
    )


def _fits(sql: str, *forms: str) -> str:
    pattern = "|".join(PATTERNS[name] for name in forms)
    return f"regexp_full_match({sql}, {literal(f'[+-]?({pattern})')})"


def _tidy(sql: str) -> str:
    return f"lower(trim(translate(coalesce({sql}, ''), {literal(_TYPED)}, {literal(_PLAIN)})))"


def _bare(sql: str) -> str:
    """Less a sign of currency or percent at one end, or the apostrophe that escapes a plus or minus."""
    wrapping = f"^'?([+-]?) ?{_SIGNS} ?|^'([+-])| ?{_SIGNS}$"
    return f"regexp_replace({_tidy(sql)}, {literal(wrapping)}, '\\1\\2')"


@dataclass(frozen=True)
class FormCount:
    count: int
    line: int  # the first, and the value on it
    example: str
    signs: frozenset[str]


Forms = Mapping[str, FormCount]


class PlainForms(dict[str, FormCount]):
    """The forms of a column that a program wrote, which a cast alone reads."""


@dataclass
class FormCounter:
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
    if table.size <= _SAMPLE_ROWS or (is_words(forms) and not NUMERIC.intersection(forms)):
        return forms
    return _count_forms(db, table, column, table.sql())


def _count_forms(db: Engine, table: Table, column: Column, rows: str) -> Forms:
    def count(form_sql: str, sign_sql: str) -> Forms:
        found = db.execute(
            f"SELECT {form_sql} AS form, count(*), min(line), arg_min({column.sql}, line), "
            f"list(DISTINCT {sign_sql}) FROM {rows} GROUP BY form"
        ).fetchall()
        return {
            name: FormCount(n, line, text, frozenset(signs) - {"", None})
            for name, n, line, text, signs in found
        }

    if not table.options.missing and "other" not in (forms := count(_plain_form(column.sql), "''")):
        return PlainForms(forms)
    return count(form(column.sql, table.options.missing), _sign(column.sql))


def is_words(forms: Forms) -> bool:
    if "text" not in forms:
        return False
    numbers = sum(seen.count for form, seen in forms.items() if form in NUMERIC)
    # A lone F or N is more often a sex or a region than half of a truth value.
    truths = forms["true"].count + forms["false"].count if {"true", "false"} <= forms.keys() else 0
    # 12 kg and 1.5s are numbers with a unit; 4g and 1080p are names.
    with_unit = re.fullmatch(r"\W?\d+([.,]\d+ ?| )[^\W\d]{1,8}(/\w+)?", forms["text"].example)
    return numbers + truths < forms["text"].count and not with_unit


def marks_in(forms: Forms) -> set[str]:
    return {mark for mark in ("point", "comma") if mark in forms or f"grouped_{mark}" in forms}
