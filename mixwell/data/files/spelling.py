"""The forms in which people write numbers: SQL to recognise and read them, and counts of them by column."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mixwell.data.files.engine import Engine, literal, literals
from mixwell.data.files.table import VALUES_PER_BATCH, Column, Table

_SAMPLE_ROWS = 5_000
_LAST_EXACT = 1e15  # Excel keeps 15 digits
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
    "duration": r"(\d+ days?,? )?\d+:[0-5]\d:[0-5]\d(\.\d+)?",
    "infinite": r"inf(inity)?|∞",
}
NUMERIC = frozenset({*PATTERNS, "listed"})

_PLAIN_FORMS = ("whole", "point_or_thousands", "point", "comma_or_thousands", "comma")
_SIGNS = "(?:[a-z]{0,3}[$]|[€£¥₹₩₽₺₪₫฿₱₦₴%])"
_CODES = (  # these need a space beside the number, since eur1 is a name
    "(?:usd|eur|gbp|jpy|cny|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|ron|try|rub|uah|inr|idr|krw|sgd|hkd|thb"
    r"|php|vnd|myr|brl|mxn|ars|clp|cop|zar|ngn|kes|egp|aed|sar|ils|kr\.?|zł|kč|rs\.?|rp)"
)
_TYPED, _PLAIN = "０１２３４５６７８９．，－＋−’\xa0\u202f\u2009\t\r\n", "0123456789.,-+-'      "


def unmistakable(number: str) -> str:
    """Text for a number that its format stores as one, such that no decimal mark can change it."""
    return number + "0" if number[-4:-3] == "." and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number) else number


def cell_text(cell: object) -> str:
    """Text for a typed value of a workbook, or of a statistical package's file."""
    if cell is None or isinstance(cell, bool):
        return "" if cell is None else str(cell).lower()
    if not isinstance(cell, int | float) or not math.isfinite(cell):
        return str(cell)
    if abs(cell) >= _LAST_EXACT:
        return f"{cell:.16E}"  # in the form that marks an id as rounded
    return str(int(cell)) if cell == int(cell) else unmistakable(repr(cell))


def _plain_form(sql: str) -> str:
    """The form of a value as programs write it, or else `other`. Far quicker than `form`."""
    gap = f"WHEN {sql} IN ('NA', 'NaN', 'nan', 'NULL', 'null', '\\N') THEN 'missing'"
    return (
        f"CASE WHEN coalesce({sql}, '') = '' THEN 'empty' {_cases(sql, _PLAIN_FORMS)} {gap} ELSE 'other' END"
    )


def form(sql: str, missing: Sequence[str]) -> str:
    """A key of `PATTERNS`; or empty, missing, error, true, false, text, or listed in `missing`."""
    words = " ".join(f"WHEN tidy IN ({literals(texts)}) THEN '{name}'" for name, texts in _WORDS.items())
    bare = _let("bare", _bare("tidy"), f"CASE {_cases('bare', list(PATTERNS))} ELSE 'text' END")
    return (
        f"CASE WHEN {sql} IS NULL OR {sql} = '' THEN 'empty' "
        f"WHEN {is_listed(sql, f'try_cast({sql} AS DOUBLE)', missing)} THEN 'listed' "
        f"{_cases(sql, _PLAIN_FORMS)} ELSE {_let('tidy', _tidy(sql), f'CASE {words} ELSE {bare} END')} END"
    )


def sign(sql: str) -> str:
    """A number's sign of currency or percent, or a colon for a duration. Else empty text, or NULL for 0."""
    found = f"regexp_extract({_tidy(sql)}, '{_SIGNS}|{_CODES}|:')"
    return f"CASE WHEN try_cast({sql} AS DOUBLE) IS NULL THEN {found} WHEN {sql}::DOUBLE != 0 THEN '' END"


def value(sql: str, missing: Sequence[str], *, commas: bool) -> str:
    """The number, or NULL. `commas` says that 1,234 is a little over one, and 1.234 over a thousand."""
    plain, with_comma = f"try_cast({sql} AS DOUBLE)", _fits("bare", "comma", "grouped_comma")
    if commas:
        plain = f"CASE WHEN NOT {_fits(f'trim({sql})', 'point_or_thousands')} THEN {plain} END"
    else:
        with_comma += f" AND NOT {_fits('bare', 'point_or_thousands', 'comma_or_thousands')}"
    typed = (
        f"CASE WHEN bare IN ({literals(_WORDS['true'])}) THEN 1 "
        f"WHEN bare IN ({literals(_WORDS['false'])}) THEN 0 "
        f"WHEN {_fits('bare', 'duration')} THEN epoch(try_cast(translate(bare, ',+', '') AS INTERVAL)) "
        f"WHEN {with_comma} THEN try_cast(translate(bare, ',. ''', '.') AS DOUBLE) "
        "ELSE try_cast(translate(bare, ', ''', '') AS DOUBLE) END"
    )
    number = f"nullif(coalesce({plain}, {_let('bare', _bare(_tidy(sql)), typed)}), 'nan'::DOUBLE)"
    return (
        _let("x", number, f"CASE WHEN NOT {is_listed(sql, 'x', missing)} THEN x END") if missing else number
    )


def is_listed(text: str, number: str, missing: Sequence[str]) -> str:
    """Whether a value is one of the user's own spellings of missing: -999 covers -999.0 too."""
    own = [spelled.strip().lower() for spelled in missing]
    if not own:
        return "false"
    numbers = ", ".join(f"try_cast({literal(spelled)} AS DOUBLE)" for spelled in own)
    return f"coalesce({_tidy(text)} IN ({literals(own)}) OR {number} IN ({numbers}), false)"


def _let(name: str, sql: str, body: str) -> str:
    """`body`, in which `name` stands for `sql`, computed once."""
    return f"list_transform([{sql}], lambda {name}: {body})[1]"


def _cases(sql: str, forms: Sequence[str]) -> str:
    return " ".join(f"WHEN {_fits(sql, name)} THEN '{name}'" for name in forms)


def _fits(sql: str, *forms: str) -> str:
    pattern = "|".join(PATTERNS[name] for name in forms)
    return f"regexp_full_match({sql}, {literal(f'[+-]?({pattern})')})"


def _tidy(sql: str) -> str:
    return f"lower(trim(translate(coalesce({sql}, ''), {literal(_TYPED)}, {literal(_PLAIN)})))"


def _bare(tidy: str) -> str:
    """Less a currency or percent at one end, or the apostrophe that escapes a sign. (5) and 5- become -5."""
    negative = literal(rf"^({_SIGNS}?) ?\((.*\d.*)\)$|^(.*\d)-$")
    wrapping = literal(f"^'?([+-]?) ?(?:{_SIGNS} ?|{_CODES} )|^'([+-])|(?: ?{_SIGNS}| {_CODES})$")
    return rf"regexp_replace(regexp_replace({tidy}, {negative}, '-\1\2\3'), {wrapping}, '\1\2')"


@dataclass(frozen=True)
class FormCount:
    count: int
    line: int  # the first, and the value on it
    example: str
    signs: frozenset[str]


Forms = Mapping[str, FormCount]


class PlainForms(dict[str, FormCount]):
    """The forms of a column that a program wrote, which a cast reads."""


def count_forms(db: Engine, table: Table, columns: Sequence[Column]) -> dict[Column, Forms]:
    """The forms in each column of text. The first rows are enough to tell that one of words is no metric."""
    columns = [column for column in columns if column.kind == "text"]
    found = _survey(db, table, columns, min(table.size, _SAMPLE_ROWS))
    if table.size > _SAMPLE_ROWS:
        rest = [column for column in columns if not is_words(found[column]) or NUMERIC & found[column].keys()]
        found |= _survey(db, table, rest, table.size)
    return found


def _survey(db: Engine, table: Table, columns: Sequence[Column], rows: int) -> dict[Column, Forms]:
    def count(columns: Sequence[Column], form_sql: str, signs_sql: str) -> dict[Column, dict[str, FormCount]]:
        """A query has a cost of its own, so short columns are laid end to end."""
        found = defaultdict[Column, dict[str, FormCount]](dict)
        for start in range(0, len(columns), step := max(1, VALUES_PER_BATCH // rows)):
            some = [column.sql for column in columns[start : start + step]]
            values = (
                f"unnest(range({len(some)})), unnest([{', '.join(some)}])" if some[1:] else f"0, {some[0]}"
            )
            for i, name, n, line, text, signs in db.execute(
                f"SELECT i, {form_sql} AS form, count(*), min(line), arg_min(text, line), {signs_sql} "
                f"FROM (SELECT line, {values} FROM {table.sql(0, rows)}) AS t(line, i, text) GROUP BY i, form"
            ).fetchall():
                found[columns[start + i]][name] = FormCount(n, line, text, frozenset(signs) - {None})
        return found

    quick = {} if table.options.missing else count(columns, _plain_form("text"), "[]")
    plain = {column: PlainForms(forms) for column, forms in quick.items() if "other" not in forms}
    others = [column for column in columns if column not in plain]
    full = count(others, form("text", table.options.missing), f"list(DISTINCT {sign('text')})")
    return {column: plain.get(column) or full[column] for column in columns}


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
