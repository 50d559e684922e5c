"""Reads columns of ids, which stay text digit for digit, and of labels: the names of arms or segments."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from mixwell.data.files.engine import Engine, literal, literals, one_row
from mixwell.data.files.export import FORMULA
from mixwell.data.files.names import advise, quote_value
from mixwell.data.files.table import Column, Table
from mixwell.errors import Invalid, Option, Remedy, quote_private
from mixwell.method.limits import MAX_ID_BYTES
from mixwell.method.notice import Notice

_SPACES = " \t\xa0\u3000"
_ESCAPED = f"^'{FORMULA}"
_KEPT_AS_TEXT = '^="([^"]*)"$'  # how exports keep Excel from dropping leading zeros
_ROUNDED = r"-?\d([.,]\d+)?[Ee]\+(1[1-9]|[2-9]\d)"
_ONE_DIGIT = r"\de\+\d+"  # R's way with 100000000000, which loses nothing


def id_sql(table: Table, column: Column) -> str:
    """SQL for a column's ids."""
    sql = column.text
    if column.kind != "text":
        return sql
    if table.trim:
        sql = f"trim({sql}, {literal(_SPACES)})"
    if table.options.exact_ids or table.format != "csv":
        return sql
    escaped = f"prefix({sql}, '''') AND regexp_matches({sql}, {literal(_ESCAPED)})"
    unwrapped = f"regexp_replace({sql}, {literal(_KEPT_AS_TEXT)}, '\\1')"
    return f"CASE WHEN {escaped} THEN {sql}[2:] WHEN prefix({sql}, '=') THEN {unwrapped} ELSE {sql} END"


def check_ids(db: Engine, table: Table, column: Column, role: str) -> list[Notice]:
    """Refuse blank, overlong and rounded ids. Returns notices about ids that may not be what was meant."""
    cases = " ".join(f"WHEN {test} THEN '{kind}'" for kind, test in _tests(table, column))
    rows = f"SELECT {id_sql(table, column)} AS id, {column.text} AS written, line FROM {table.sql()}"
    found = db.execute(
        f"SELECT CASE {cases} END AS kind, min(line) AS first, arg_min(written, line), count(*) "
        f"FROM ({rows} WHERE {unusual_id_sql(column)}) GROUP BY kind ORDER BY first"
    ).fetchall()
    notices = []
    for kind, line, text, count in (row for row in found if row[0]):
        facts = {"role": role, "id": quote_private(text), "limit": MAX_ID_BYTES, "count": count}
        message = f"On {table.where(line, column)}, " + (_REFUSALS | _NOTICES)[kind].format(**facts)
        if kind == "rounded":
            raise Invalid(message, "exact_ids", advise("Export it as text, or set {}.", exact_ids=True))
        if kind in _REFUSALS:
            raise Invalid(message, role, advise("Mend it, or set {}.", skip_lines=line))
        notices.append(Notice(kind, message))
    return notices


def unusual_id_sql(column: Column) -> str:
    """A cheap test that nearly every id fails, and that spares it those of `_tests`."""
    if column.kind == "whole":
        return f"{column.sql} IS NULL"
    text = column.text
    tests = [f"{text} IS NULL", f"strlen({text}) NOT BETWEEN 5 AND {MAX_ID_BYTES}", f"{text} < '0'"]
    tests += [f"contains({text}, {literal(mark)})" for mark in ".+\0"]
    tests += [f"prefix({text}, '{mark}')" for mark in "=\xa0\u3000"]
    tests += [f"suffix({text}, '{mark}')" for mark in _SPACES]
    return " OR ".join(tests) if column.kind in ("text", "other") and not column.stored_as else "true"


def _tests(table: Table, column: Column) -> list[tuple[str, str]]:
    tests = [
        ("blank", f"id IS NULL OR trim(id, {literal(_SPACES)}) = ''"),
        ("long", f"strlen(id) > {MAX_ID_BYTES}"),
        ("nul", "contains(id, chr(0))"),
    ]
    if column.kind == "boolean" or column.stored_as == "json":
        tests.append(("not_text", "id IN ('true', 'false') OR prefix(id, '[')"))
    if not table.options.exact_ids:
        rounded = f"regexp_full_match(id, '{_ROUNDED}') AND NOT regexp_full_match(id, '{_ONE_DIGIT}')"
        tests += [
            ("rounded", rounded if column.kind != "real" else "regexp_matches(id, '[.e]|inf')"),
            ("escaped_ids", f"trim(id, {literal(_SPACES)}) != trim(written, {literal(_SPACES)})"),
            ("ids_like_missing", "id IN ('NA', 'NaN', 'nan', 'NULL', 'null', 'None', '#N/A', '\\N')"),
            ("ids_like_numbers", r"regexp_full_match(id, '\d+\.\d+|\de\+\d+')"),
        ]
    if table.options.trim is None:
        tests.append(("padded_ids", f"id != trim(id, {literal(_SPACES)})"))
    return tests


_REFUSALS = {
    "blank": "the {role} id is blank.",
    "long": "the {role} id is longer than the limit of {limit} bytes. A hash of it would fit.",
    "nul": "the {role} id {id} holds a NUL character.",
    "not_text": "the {role} id {id} is neither text nor a number.",
    "rounded": "the {role} id {id} is either a number that has lost digits, so that several ids may have "
    "become one, or an id as written.",
}
_NOTICES = {
    "escaped_ids": "the id was unwrapped from its escape for spreadsheets ({count:,} in all). "
    "Set exact_ids=true to keep ids as written.",
    "ids_like_missing": "a word like NA or null was taken as an id like any other ({count:,} in all). "
    "If it marks a missing {role}, remove those rows.",
    "ids_like_numbers": "an id with a decimal point or an exponent was kept as written ({count:,} in all), "
    "so it differs from any other spelling of that number.",
    "padded_ids": "the id keeps the spaces around it ({count:,} in all). Set trim=true to drop them.",
}


@dataclass(frozen=True)
class Labels:
    """A column with few values."""

    column: Column
    sql: str
    names: Mapping[str, str]  # each spelling in the file, and the name that it stands for
    notices: tuple[Notice, ...]

    @property
    def values(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.names.values())))

    def index_sql(self, order: tuple[str, ...]) -> str:
        """SQL for the place in `order` of each row's name; NULL where it is blank."""
        places = ", ".join(str(order.index(name)) for name in self.names.values())
        return f"([{places}]::SMALLINT[])[list_position([{literals(self.names)}], {self.sql})]"


def read_labels(db: Engine, table: Table, column: Column, most: int, *, strict: bool) -> Labels | None:
    """A column's names, or None if there are more than `most`.

    Where `strict`, a blank is refused, and so are names that may or may not be the same.
    """
    sql = id_sql(table, column)
    spellings = 8 * most
    # The first rows spare a GROUP BY of millions of values.
    if one_row(db, f"SELECT count(DISTINCT {sql}) FROM {table.sql(0, 10_000)}")[0] > spellings:
        return None
    query = f"SELECT {sql} AS name, count(*), min(line) FROM {table.sql()} GROUP BY name"
    if len(found := db.execute(f"{query} LIMIT {spellings + 1}").fetchall()) > spellings:
        return None
    blanks = [line for text, _, line in found if not (text or "").strip()]
    if blanks and strict:
        remedy = advise("Fill it in, or set {}.", skip_lines=min(blanks))
        raise Invalid(f"On {table.where(min(blanks), column)}, the arm is blank.", remedy=remedy)
    counts = Counter({text: count for text, count, _ in found if (text or "").strip()})
    lines = {text: line for text, _, line in found}
    names, notices = _merge_spellings(table, column, counts, lines, strict)
    return Labels(column, sql, names, tuple(notices)) if 0 < len(set(names.values())) <= most else None


def loose(name: str) -> str:
    """A label without case, width or a final point, so that `Control` equals `control.` and 1 equals 1.0."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    return name.removesuffix(".0") if name[:-2].isdigit() else name.rstrip(".") or name


def _merge_spellings(
    table: Table, column: Column, counts: Counter[str], lines: Mapping[str, int], strict: bool
) -> tuple[dict[str, str], list[Notice]]:
    def tidy(text: str) -> str:
        return unicodedata.normalize("NFC", text if table.options.trim is False else text.strip())

    if table.options.labels == "exact":
        return {text: text for text in sorted(counts)}, []
    groups: dict[str, list[str]] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):  # the commonest spelling leads
        groups.setdefault(loose(text), []).append(text)
    notices = []
    for first, *others in groups.values():
        if not others:
            continue
        odd = next((text for text in others if tidy(text) != tidy(first)), None)
        if odd is not None and strict and table.options.labels is None:
            cause = f"{quote_value(odd)} could be {quote_value(first)} or another arm."
            remedy = Remedy(
                "Set {} for the first, or {}.", Option("labels", "merge"), Option("labels", "exact")
            )
            raise Invalid(f"On {table.where(lines[odd], column)}, {cause}", "labels", remedy)
        odd_ones, usual = ", ".join(map(quote_private, others[:12])), quote_private(tidy(first))
        message = f"Column {quote_value(column.name)}: {odd_ones} was read as {usual}."
        notices.append(Notice("labels", f"{message} Set the option labels=exact to keep them apart."))
    return {text: tidy(group[0]) for group in groups.values() for text in group}, notices
