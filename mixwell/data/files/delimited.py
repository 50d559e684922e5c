"""CSV and its kin. DuckDB reads a large file that is regular; Python's csv module reads the rest."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import duckdb

from mixwell.data.files import table
from mixwell.data.files.encoding import count_lines
from mixwell.data.files.engine import connect, files, literal, literals, one_row
from mixwell.data.files.grid import HEAD_ROWS, Header, Row, RowFilter, find_header, require_header
from mixwell.data.files.names import advise
from mixwell.data.files.table import ReadContext, Table, stage, text_columns
from mixwell.errors import Invalid

MAX_LINE = 2_000_000  # characters; DuckDB's own limit

_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
_SEP_LINE = re.compile(r'"?sep=([ -~\t])"?[,;\t]*\s*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    padded: bool  # spaces were typed after the separators


def read_delimited(path: Path, reading: ReadContext) -> Table:
    dialect = _dialect(path, reading)
    before = len(reading.notices)
    try:
        return _read(path, dialect, reading)
    except Invalid as error:
        # Tabs need no quoting, so many programs write none, and leave those in free text as they are.
        unquoted = (
            dialect.delimiter == "\t" and reading.options.quotes is None and '"' not in next(lines(path))
        )
        if error.field != "quotes" or not unquoted:
            raise
    del reading.notices[before:]
    reading.guess("quotes", "false", "Quotation marks do not enclose fields, so they were read as text.")
    reading.options = reading.options.model_copy(update={"quotes": False})
    return _read(path, dialect, reading)


def _read(path: Path, dialect: _Dialect, reading: ReadContext) -> Table:
    header = require_header(find_header(_head(path, dialect, reading), reading), reading, "line")
    large = path.stat().st_size >= table.FAST_PATH_BYTES
    if large and not dialect.padded and (regular := _read_regular(path, dialect, header, reading)):
        return regular
    rows = RowFilter(header, reading, "line").rows(_rows(path, dialect, reading, strict=True))
    return stage(header.names, rows, reading.staged, "line")


def lines(path: Path) -> Iterator[str]:
    """Lines with any ends, less the byte-order marks that joining exports leaves at their starts."""
    with path.open(encoding="utf-8", newline="") as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise Invalid(f"Line {number} is past the limit of {MAX_LINE:,} characters. Is this a table?")
            if line != "\x1a":  # the end-of-file mark that Windows' copy adds when it joins files
                yield line.removeprefix("\ufeff")


def _rows(path: Path, dialect: _Dialect, reading: ReadContext, *, strict: bool) -> Iterator[Row]:
    skipped, first = set(reading.options.skip_lines), reading.options.header_line or 1
    text = lines(path)
    if skipped or first > 1:  # blanked before parsing, so that a stray quote in them does no harm
        text = ("\n" if n < first or n in skipped else line for n, line in enumerate(text, 1))
    if dialect.padded:
        after_quote = re.compile(rf'(?<=") +(?={re.escape(dialect.delimiter)}|\r?$)')
        text = (after_quote.sub("", line) for line in text)
    parser = csv.reader(
        text,
        delimiter=dialect.delimiter,
        skipinitialspace=dialect.padded,
        quoting=csv.QUOTE_NONE if reading.options.quotes is False else csv.QUOTE_MINIMAL,
        strict=strict,
    )
    line = 1
    try:
        for fields in parser:
            if strict and parser.line_num > line:
                _note_merged_rows(line, parser.line_num, fields, dialect, reading)
            if line >= first and line not in skipped:
                yield line, fields
            line = parser.line_num + 1
    except csv.Error:
        if strict:
            template = 'Write a quote inside a value twice (""), or set {} if none encloses a field, or {}.'
            remedy = advise(template, quotes=False, skip_lines=line)
            raise Invalid(
                f"A quote on line {line} is not closed, or text follows it.", "quotes", remedy
            ) from None


def _note_merged_rows(
    first: int, last: int, fields: list[str], dialect: _Dialect, reading: ReadContext
) -> None:
    """Two stray quotes make one valid field of all the rows between them."""
    inside = sum(field.count(dialect.delimiter) for field in fields if "\n" in field or "\r" in field)
    noted = any(notice.code == "quoted_lines" for notice in reading.notices)
    if inside == (last - first) * (len(fields) - 1) and not noted:
        message = f"Lines {first} to {last} are one row, since a quoted value spans them."
        reading.note("quoted_lines", f"{message} If they are separate rows, remove the quotes.")


def _head(path: Path, dialect: _Dialect, reading: ReadContext) -> list[Row]:
    rows = (row for row in _rows(path, dialect, reading, strict=False) if row[1])
    return list(islice(rows, HEAD_ROWS))


def _dialect(path: Path, reading: ReadContext) -> _Dialect:
    head = list(islice(lines(path), HEAD_ROWS))
    delimiter = reading.options.delimiter
    if delimiter is None:
        declared = _SEP_LINE.fullmatch(head[0]) if head else None
        delimiter = (
            declared[1] if declared else max(_NAMES, key=lambda mark: _delimiter_score(path, mark, reading))
        )
        if delimiter != ",":
            name = _NAMES.get(delimiter, delimiter)
            reading.guess("delimiter", name, f"Fields were taken to be separated by a {name}.")
    if reading.options.trim is not None or delimiter == " ":
        return _Dialect(delimiter, bool(reading.options.trim) or delimiter == " ")
    split = [_QUOTED.sub("q", line).split(delimiter)[1:] for line in head]
    width = max(map(len, split), default=0)
    padded = any(len(rest) == width > 0 and all(field.startswith(" ") for field in rest) for rest in split)
    if padded:
        reading.guess("trim", "true", "Spaces follow the separators, so those around values were dropped.")
    return _Dialect(delimiter, padded)


def _delimiter_score(path: Path, delimiter: str, reading: ReadContext) -> tuple[bool, int, float, int]:
    """How well a delimiter fits: it uncovers expected names, and splits most rows alike."""
    head = _head(path, _Dialect(delimiter, True), reading)
    widths = Counter(len(fields) for _, fields in head)
    width, alike = widths.most_common(1)[0] if head else (0, 0)
    header = find_header(head, reading)
    if header is None or len(header.names) < 2:
        return False, 0, 0, 0
    # Spaces split titles and names into words, so they count only where every row agrees.
    fits = delimiter != " " or (width == len(header.names) and alike >= len(head) - 1)
    if not fits:
        return False, 0, 0, 0
    return True, header.hits, round(alike / len(head), 1) * (width > 1), width * (delimiter != " ")


def _read_regular(path: Path, dialect: _Dialect, header: Header, reading: ReadContext) -> Table | None:
    """The fast path. It gives up unless each line under the header is one row of data."""
    if header.row_names or any('"' in field for row in header.above for field in row):
        return None
    columns = text_columns(header.names)
    types = ", ".join(f"{column.sql}: 'VARCHAR'" for column in columns)
    quote = literal("" if reading.options.quotes is False else '"')
    scan = (
        f"read_csv({files(path)}, columns = {{{types}}}, auto_detect = false, header = false, "
        f"skip = {header.line}, delim = {literal(dialect.delimiter)}, quote = {quote}, escape = {quote}, "
        "compression = 'none', strict_mode = true)"
    )
    first = f"coalesce({', '.join(column.sql for column in columns)}, '')"
    irregular = (
        f"lower(trim({first})) IN ({literals(header.markers)}) OR regexp_matches({first}, "
        r"'^(\x{feff}|```|[-+|=: ]*---|\s*$)')"
        f" OR ({first}[1] IN ('#', '(') AND {columns[-1].sql} IS NULL)"
    )
    query = f"SELECT * FROM {scan} WHERE CASE WHEN {irregular} THEN error('irregular') ELSE true END"
    with connect(reading.folder, reading.limits.memory) as db:
        try:
            (size,) = one_row(db, f"COPY ({query}) TO {literal(reading.staged)} (FORMAT parquet)")
        except (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.NotImplementedException):
            return None
    if header.line + size != count_lines(path):
        return None
    return Table(reading.staged, columns, len(columns), size, header.line + 1)
